space:
  model.taps: {low: 16, high: 128, log: true, int: true}
  model.delay: {low: 0, high: 15, int: true}
  model.mu: {low: 0.003, high: 1.0, log: true}
  model.delta: {low: 1.0, high: 10000.0, log: true}
