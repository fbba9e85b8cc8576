space:
  model.lags: {low: 1, high: 60, log: true, int: true}
  model.gate: {low: 0.0, high: 0.5}
  model.memory_s: {low: 4.0, high: 40.0, log: true}
