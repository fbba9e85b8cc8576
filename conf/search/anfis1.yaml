# The presets keep the paper's structure: two inputs, and their count of bell functions.
space:
  model.delays: {choices: [[0, 4], [0, 2], [1, 5], [2, 6], [0, 8], [0, 16]]}
  model.ridge: {low: 1.0e-8, high: 1.0e-2, log: true}
  model.memory_s: {low: 2.0, high: 60.0, log: true}
