# @package _global_
# Every method for a chest and an abdominal sensor, with its shipped settings, on real paths at -10 dB.
defaults:
  - override /data: real_paths
  - override /protocol: test_only

trainer: {max_epochs: 0}
tracking: {plots: false}
columns: [sdr, f1, fhr_mae, coverage, cpu_ms_per_s]
methods:
  none: [model=none]
  subtraction: [model=subtraction]
  bandpass: [model=bandpass]
  line_enhancer: [model=line_enhancer]
  wavelet: [model=wavelet]
  wtst: [model=wtst]
  emd: [model=emd]
  svr: [model=svr]
  lms: [model=lms]
  nlms: [model=nlms]
  rls: [model=rls]
  ftf: [model=ftf]
  rls_svr: [model=rls_svr]
  anfis: [model=anfis]
  kalman: [model=kalman]
  learned_canceller: [model=learned_canceller]
  learned_mask: [model=learned_mask]
