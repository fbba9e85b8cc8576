# docs/models/beat_detector.md says how its two networks are trained.
_target_: fpcg_ml.rhythm.learned.LearnedDetector
layer: fpcg_ml.models.beat_network.BeatNetwork
task: fpcg_ml.training.tasks.learned_detector.LearnedDetectorTask
network: {_file_: beat_network.onnx}
twin_network: {_file_: twin_network.onnx}
quality_weights: [-3.015, -0.028, 0.904, 0.043, 0.215, -1.289, -0.265, 1.038, -0.039, 0.759, 0.596, -1.077, 0.359, -0.272]
min_quality: 0.4
slow_quality: 0.04
stiffness: 25.0
jump_cost: 10.0
prior_logit: -2.5
irregular_cost: 4.0
two_hearts_above: 0.5
steers_beam: true
doubts_chest: true
hears_again: true
about:
  summary: A small streaming network for S1, S2 and the presence of a fetal heart, with a rhythm decoder.
