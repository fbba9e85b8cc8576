space:
  model.lags: {low: 2, high: 40, log: true, int: true}
  model.lag_step: {low: 1, high: 6, int: true}
  model.memory_s: {low: 4.0, high: 40.0, log: true}
