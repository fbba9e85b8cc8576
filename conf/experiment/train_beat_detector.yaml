# @package _global_
# Rebuilds detector=learned (docs/models/beat_detector.md).
defaults:
  - override /data: scenes
  - override /model: learned_mask
  - override /detector: learned
  - override /optimizer: muon
  - override /scheduler: cosine

init_from: scratch
data: {drawn: 8000, drawn_for: detector, records: 12}
fit: {stages: [detector], window_s: 12.0, batch_size: 16, lr: 0.004, num_workers: 1}
optimizer: {weight_decay: 0.03}
scheduler: {warmup_share: 0.02}
trainer: {max_epochs: 40, precision: bf16-mixed, limit_val_batches: 0}
tracking: {plots: false}
