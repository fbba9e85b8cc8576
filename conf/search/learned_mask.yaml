# The mask has no settings but its weights, so this searches how it is fine-tuned.
space:
  optimizer.lr: {low: 1.0e-4, high: 5.0e-3, log: true}
