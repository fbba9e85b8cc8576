space:
  detector.band_hz: {choices: [[10.0, 90.0], [5.0, 90.0], [15.0, 90.0], [10.0, 45.0]]}
  detector.memory_s: {low: 6.0, high: 24.0, log: true}
  detector.min_quality: {low: 0.2, high: 0.9}
