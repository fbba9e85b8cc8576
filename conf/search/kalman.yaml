# The rules that matter most. Gradient descent (fpcg run) tunes all of them.
space:
  model.memory_s: {low: 2.0, high: 60.0, log: true}
  model.fast_memory_s: {low: 0.2, high: 4.0, log: true}
  model.gain_variance: {low: 1.0e-5, high: 0.01, log: true}
  model.noise_share: {low: 0.01, high: 1.0, log: true}
  model.mask_strength: {low: 1.0e-6, high: 0.01, log: true}
