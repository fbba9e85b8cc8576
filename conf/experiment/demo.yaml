# @package _global_
# A small comparison on simulated women with hard bodies: `make demo`.
defaults:
  - override /data: synthetic_pcg

data: {records: 16, duration_s: 40.0, body: hard}
protocol: {test_fraction: 0.5}
fit: {window_s: 20.0, batch_size: 5}
columns: [snr_out, sdr, f1, fhr_mae, coverage]
methods:
  no filtering: [model=none]
  band-pass: [model=bandpass]
  NLMS textbook: [model=nlms, model.delay=0, model.mu=0.1, model.delta=0.001, trainer.max_epochs=0]
  NLMS trained: [model=nlms, model.mu=0.1, model.delta=30.0, trainer.max_epochs=6]
  RLS: [model=rls, trainer.max_epochs=0]
  learned_canceller: [model=learned_canceller, trainer.max_epochs=0]
  learned_mask: [model=learned_mask, trainer.max_epochs=0]
