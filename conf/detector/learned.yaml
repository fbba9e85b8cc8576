# python -m experiments.beat_detector --install writes the network and the quality weights.
_target_: fpcg_ml.rhythm.learned.LearnedDetector
network: {_file_: beat_network.onnx}
quality_weights: [0.637, -0.031, 0.86, 0.038, 0.133, -2.667, 0.292, 0.393, -0.569, -0.838]
min_quality: 0.65
stiffness: 25.0
jump_cost: 10.0
prior_logit: -2.5
about:
  summary: A small streaming network for S1, S2 and the presence of a fetal heart, with a rhythm decoder.
