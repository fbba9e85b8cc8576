space:
  model.memory_s: {low: 4.0, high: 40.0, log: true}
