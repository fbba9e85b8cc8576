# @package _global_
# Every method for a chest and an abdominal sensor, with its shipped settings, on simulated women.
defaults:
  - override /data: synthetic_pcg
  - override /protocol: test_only

data: {records: 12, seed: 3, duration_s: 40.0}
trainer: {max_epochs: 0}
tracking: {plots: false}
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
