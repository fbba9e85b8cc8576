# @package _global_
# Every method for an array of abdominal sensors, with its shipped settings, on real paths at -10 dB.
defaults:
  - override /data: real_paths
  - override /protocol: test_only

data: {layout: array}
trainer: {max_epochs: 0}
tracking: {plots: false}
columns: [sdr, f1, fhr_mae, coverage, cpu_ms_per_s]
methods:
  none: [model=none]
  pca: [model=pca]
  fastica: [model=fastica]
  sobi: [model=sobi]
  bss: [model=bss]
  bss_wtst: [model=bss_wtst]
  bursts: [model=bursts]
  convolutive: [model=convolutive]
