# python -m experiments.beat_detector --install writes the network and the quality weights.
_target_: fpcg_ml.rhythm.learned.LearnedDetector
network: {_file_: beat_network.onnx}
quality_weights: [1.186, -0.022, 0.765, 0.263, 0.066, -2.389, 0.744, -0.02, -0.28, -1.12]
min_quality: 0.65
stiffness: 25.0
jump_cost: 10.0
prior_logit: -2.5
about:
  summary: A small streaming network for S1, S2 and the presence of a fetal heart, with a rhythm decoder.
