# For any plain network that has no space of its own.
space:
  optimizer.lr: {low: 3.0e-4, high: 2.0e-2, log: true}
  fit.batch_size: {choices: [8, 16, 32]}
