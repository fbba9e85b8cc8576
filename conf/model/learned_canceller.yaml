# `fpcg run experiment=train_learned_canceller` trains the rules and both networks.
_target_: fpcg_ml.extractors.kalman.LearnedCanceller
layer: fpcg_ml.models.KalmanLayer
steering: {_file_: canceller_steering.onnx}
mixing: {_file_: canceller_mixing.onnx}
memory_s: 11.2
fast_memory_s: 0.632
surge_power: 1.898
stay_odds: 69.36
restart_power: 55.06
gain_variance: 0.0007129
prior_floor: 0.00001631
prior_share: 3.384
noise_share: 0.08028
smooth_frames: 0.4839
smooth_bins: 1.069
gain_frames: 3.628
gain_stiffness: 8.696
frame_sharpness: 6.703
block_sharpness: 0.4477
future_odds: 2.517
fast_odds: 0.1793
raw_odds: 0.05064
mask_strength: 0.0002868
about:
  summary: The Kalman canceller, steered and blended by two small networks (docs/models/learned_canceller.md).
  citation: After Casebeer, Bryan and Smaragdis, Meta-AF (2023)
  needs: thoracic
  sensors: [acoustic, interferometer, piezo]
