# @package _global_
# Rebuilds the network of detector=learned that hears a second fetus (docs/methods/checks.md#two-hearts).
# It listens to the beat network, so train that one first.
defaults:
  - train_beat_detector

detector:
  layer: fpcg_ml.models.beat_network.TwinNetwork
  task: fpcg_ml.training.tasks.learned_detector.TwinTask
data: {drawn_for: twins}
fit: {lr: 0.002}
trainer: {max_epochs: 48}
