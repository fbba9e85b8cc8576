space:
  model.taps: {low: 4, high: 128, log: true, int: true}
  model.mu: {low: 1.0e-5, high: 0.05, log: true}
  model.delay: {low: 1, high: 8, int: true}
