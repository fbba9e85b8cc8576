space:
  detector.min_distance_s: {low: 0.2, high: 0.4}
  detector.threshold: {low: 0.05, high: 0.8}
  detector.smoothing_s: {low: 0.01, high: 0.1, log: true}
