# @package _global_
# The fetal QRS network in three folds by woman, each with about half of the scenes and of the steps
# of the shipped one.
defaults:
  - override /data: ecg_scenes
  - override /detector: qrs_network
  - override /protocol: kfold
  - override /optimizer: muon
  - override /scheduler: cosine
init_from: scratch
data: {scenes: 2500, calibration_scenes: 3000}
protocol: {folds: 3, val_fraction: 0.0}
fit: {stages: [detector], window_s: 8.0, batch_size: 12}
optimizer: {lr: 0.008, weight_decay: 0.05}
trainer: {max_epochs: 12}
tracking: {name: qrs_network_folds}
