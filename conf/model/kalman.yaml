# `fpcg run experiment=train_learned_canceller model=kalman` trains the rules, which the class explains.
_target_: fpcg_ml.extractors.kalman.KalmanCanceller
layer: fpcg_ml.models.KalmanLayer
memory_s: 9.301
fast_memory_s: 0.6848
surge_power: 2.768
stay_odds: 87.84
restart_power: 32.28
gain_variance: 0.0007903
prior_floor: 0.0000306
prior_share: 3.145
noise_share: 0.1005
smooth_frames: 0.3715
smooth_bins: 0.8315
gain_frames: 1.457
gain_stiffness: 10.6
frame_sharpness: 6.973
block_sharpness: 0.676
future_odds: 1.953
fast_odds: 0.3663
raw_odds: 0.04883
mask_strength: 0.0004766
about:
  summary: A slow and a fast Kalman filter on short-time spectra, steered by tuned rules.
  citation: After Enzner and Vary, Signal Processing 86, 1140 (2006), and two-path echo cancellers
  needs: thoracic
  sensors: [acoustic, interferometer, piezo]
