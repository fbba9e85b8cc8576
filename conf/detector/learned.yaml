# Trained by experiment=train_beat_detector (docs/models/beat_detector.md).
_target_: fpcg_ml.rhythm.learned.LearnedDetector
layer: fpcg_ml.models.beat_network.BeatNetwork
task: fpcg_ml.training.tasks.learned_detector.LearnedDetectorTask
network: {_file_: beat_network.onnx}
quality_weights: [-2.346, 0.032, 0.504, 0.284, -0.013, -1.393, 0.252, 0.569, -0.218, -0.284, 0.616, 0.345, 0.265, -0.23]
min_quality: 0.55
stiffness: 25.0
jump_cost: 10.0
prior_logit: -2.5
irregular_cost: 4.0
about:
  summary: A small streaming network for S1, S2 and the presence of a fetal heart, with a rhythm decoder.
