# @package _global_
# The data on which the shipped classical cancellers are tuned:
#   fpcg tune experiment=tune_cancellers model=lms,nlms,rls tune.workers=2
defaults:
  - override /data: synthetic_pcg

data: {records: 24, seed: 2, snr_db: [-10.0, -5.0, -12.5, -7.5, -2.5], moves_per_min: 0.5}
protocol: {val_fraction: 0.5, test_fraction: 0.45}
tune: {trials: 200}
