# @package _global_
# Every method for an array of abdominal sensors, with its shipped settings, on simulated women with hard bodies.
defaults:
  - override /data: synthetic_pcg
  - override /protocol: test_only

data: {records: 12, seed: 3, duration_s: 40.0, sensor: piezo, body: hard}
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
