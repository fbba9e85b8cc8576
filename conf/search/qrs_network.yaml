space:
  detector.memory_s: {low: 8.0, high: 48.0, log: true}
  detector.min_quality: {low: 0.2, high: 0.9}
