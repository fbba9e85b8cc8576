# @package _global_
# Rebuilds model=learned_mask (docs/models/learned_mask.md). Train the detector after it.
defaults:
  - override /data: scenes
  - override /model: learned_mask
  - override /optimizer: muon
  - override /scheduler: cosine

init_from: scratch
data: {drawn: 4000, drawn_for: mask, records: 12}
fit: {stages: [model], window_s: 12.0, batch_size: 8, lr: 0.005, num_workers: 1}
trainer: {max_epochs: 5, precision: bf16-mixed, limit_val_batches: 0}
tracking: {plots: false}
