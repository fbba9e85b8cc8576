# @package _global_
# The shipped fetal QRS network, trained on every labelled woman. That leaves only simulated records to test.
defaults:
  - override /data@test_data: synthetic_ecg
  - override /data: ecg_scenes
  - override /detector: qrs_network
  - override /optimizer: muon
  - override /scheduler: cosine
init_from: scratch
data: {scenes: 5000, calibration_scenes: 5000}
test_data: {records: 4, duration_s: 30.0}
protocol: {val_fraction: 0.0}
fit: {stages: [detector], window_s: 8.0, batch_size: 12}
optimizer: {lr: 0.008, weight_decay: 0.05}
trainer: {max_epochs: 24}
tracking: {name: train_qrs_network}
