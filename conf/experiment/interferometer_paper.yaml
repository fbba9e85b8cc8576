# @package _global_
# Tables 2 and 3 of Martinek et al., Sensors 17, 890 (2017), on our simulator: one 20-minute record at each
# of the paper's input SNRs. The layers are trained and validated on other simulated women.
defaults:
  - override /data: synthetic_pcg
  - override /data@test_data: synthetic_pcg

test_data:
  records: null
  seed: 0
  duration_s: 1200.0
  snr_db: [-9.1497, -3.6984, -5.9841, -4.1385, -6.4717, -4.2581, -7.5717, -8.1741, -3.1741, -10.3947]
  week: 35
  rhythm: normal+pathological
data:
  records: 20
  seed: 1
  duration_s: 240.0
  snr_db: ${test_data.snr_db}
  week: 35
  rhythm: normal+pathological

sensor: {removes_tones: false, removes_ticks: false} # the paper only band-passes
fit: {window_s: 240.0, truncation_s: 20.0}
trainer: {max_epochs: 4}
columns: [snr_out, rmse, sensitivity, ppv, fhr_mae, coverage, ba_within]
methods:
  no filtering: [model=none]
  direct subtraction: [model=subtraction]
  band-pass only: [model=bandpass]
  # The paper does not scale the reference, and the simulator's amplitudes are close to its own.
  LMS paper: [model=lms, "model.before=[]", model.taps=38, model.mu=0.1598, model.delay=0, model.leakage=0.0, trainer.max_epochs=0]
  NLMS paper: [model=nlms, "model.before=[]", model.taps=61, model.mu=0.1, model.delta=0.001, model.delay=0, model.leakage=0.0, trainer.max_epochs=0]
  LMS trained: [model=lms]
  NLMS trained: [model=nlms]
  RLS trained: [model=rls]
  learned canceller: [model=learned_canceller, trainer.max_epochs=0]
