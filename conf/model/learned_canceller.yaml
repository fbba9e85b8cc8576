# The rules and both networks are written by experiments/learned_canceller/train.py.
_target_: fpcg_ml.extractors.kalman.LearnedCanceller
layer: fpcg_ml.models.KalmanLayer
steering: {_file_: canceller_steering.onnx}
mixing: {_file_: canceller_mixing.onnx}
memory_s: 8.0
fast_memory_s: 1.2
surge_power: 2.0
stay_odds: 180.0
restart_power: 12.0
gain_variance: 0.0007
prior_floor: 0.0002
prior_share: 1.8
noise_share: 0.045
smooth_frames: 0.3
smooth_bins: 1.1
gain_frames: 1.6
gain_stiffness: 27.0
frame_sharpness: 4.5
block_sharpness: 1.2
future_odds: 3.0
fast_odds: 0.25
raw_odds: 0.02
mask_strength: 0.00015
about:
  summary: The Kalman canceller, steered and blended by two small networks (docs/models/learned_canceller.md).
  citation: After Casebeer, Bryan and Smaragdis, Meta-AF (2023)
  needs: thoracic
  sensors: [acoustic, interferometer, piezo]
