space:
  model.lags: {low: 1, high: 60, log: true, int: true}
  model.memory_s: {low: 4.0, high: 40.0, log: true}
