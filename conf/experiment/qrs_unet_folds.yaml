# @package _global_
# The reference U-Net on the folds, scenes and number of windows of qrs_network_folds, always with four leads.
defaults:
  - override /data: ecg_scenes
  - override /detector: unet
  - override /protocol: kfold
  - override /optimizer: muon
  - override /scheduler: cosine
data: {scenes: 2500, four_leads: true}
protocol: {folds: 3, val_fraction: 0.1}  # the validation women choose its threshold
fit: {window_s: 4.0, batch_size: 12}
optimizer: {lr: 0.008, weight_decay: 0.05}
trainer: {max_epochs: 12}
tracking: {name: qrs_unet_folds}
