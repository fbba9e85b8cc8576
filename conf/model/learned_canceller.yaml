# The rules and both networks are written by experiments/learned_canceller/train.py.
_target_: fpcg_ml.extractors.kalman.LearnedCanceller
layer: fpcg_ml.models.KalmanLayer
steering: {_file_: canceller_steering.onnx}
mixing: {_file_: canceller_mixing.onnx}
memory_s: 12.84
fast_memory_s: 0.6642
surge_power: 2.202
stay_odds: 80.11
restart_power: 40.15
gain_variance: 0.0008951
prior_floor: 0.00003359
prior_share: 3.556
noise_share: 0.09536
smooth_frames: 0.4342
smooth_bins: 0.9605
gain_frames: 2.146
gain_stiffness: 36.28
frame_sharpness: 6.006
block_sharpness: 0.639
future_odds: 2.041
fast_odds: 0.3254
raw_odds: 0.01955
mask_strength: 0.0002329
about:
  summary: The Kalman canceller, steered and blended by two small networks (docs/models/learned_canceller.md).
  citation: After Casebeer, Bryan and Smaragdis, Meta-AF (2023)
  needs: thoracic
  sensors: [acoustic, interferometer, piezo]
