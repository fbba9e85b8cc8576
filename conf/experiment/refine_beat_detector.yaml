# @package _global_
# The second half of rebuilding detector=learned: more training on new scenes, and the mean of both weights.
defaults:
  - train_beat_detector

init_from: shipped
data: {seed: 1}
fit: {lr: 0.0025, keep_start: 0.5}
trainer: {max_epochs: 20}
