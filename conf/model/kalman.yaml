# The rules are written by experiments/learned_canceller/train.py, and explained in the class.
_target_: fpcg_ml.extractors.kalman.KalmanCanceller
layer: fpcg_ml.models.KalmanLayer
memory_s: 11.2
fast_memory_s: 0.7105
surge_power: 2.704
stay_odds: 97.05
restart_power: 26.92
gain_variance: 0.0009832
prior_floor: 0.0000533
prior_share: 3.242
noise_share: 0.128
smooth_frames: 0.4228
smooth_bins: 0.9926
gain_frames: 1.426
gain_stiffness: 34.89
frame_sharpness: 5.977
block_sharpness: 0.7328
future_odds: 1.966
fast_odds: 0.3398
raw_odds: 0.01794
mask_strength: 0.0002451
about:
  summary: A slow and a fast Kalman filter on short-time spectra, steered by tuned rules.
  citation: After Enzner and Vary, Signal Processing 86, 1140 (2006), and two-path echo cancellers
  needs: thoracic
  sensors: [acoustic, interferometer, piezo]
