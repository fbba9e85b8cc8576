space:
  model.taps: {low: 16, high: 128, log: true, int: true}
  model.delay: {low: 0, high: 15, int: true}
  model.mu: {low: 1.0e-5, high: 2.0e-3, log: true}
