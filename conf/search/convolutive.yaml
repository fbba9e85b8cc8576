space:
  model.memory_s: {low: 6.0, high: 40.0, log: true}
  model.iterations: {low: 5, high: 30}
  model.taps: {choices: [5, 13, 21, 29]}
