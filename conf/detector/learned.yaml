# Trained by experiment=train_beat_detector (docs/models/beat_detector.md).
_target_: fpcg_ml.rhythm.learned.LearnedDetector
layer: fpcg_ml.models.beat_network.BeatNetwork
task: fpcg_ml.training.tasks.learned_detector.LearnedDetectorTask
network: {_file_: beat_network.onnx}
quality_weights: [1.226, -0.006, 0.727, -0.204, 0.07, -1.516, 0.822, 0.253, -0.452, -0.432, 0.966, 0.083]
min_quality: 0.65
stiffness: 25.0
jump_cost: 10.0
prior_logit: -2.5
irregular_cost: 2.5
about:
  summary: A small streaming network for S1, S2 and the presence of a fetal heart, with a rhythm decoder.
