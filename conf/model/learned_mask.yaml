# Trained by experiment=train_mask (docs/models/learned_mask.md).
_target_: fpcg_ml.extractors.mask.LearnedMask
layer: fpcg_ml.models.beat_network.MaskNetwork
task: fpcg_ml.training.tasks.mask.MaskTask
network: {_file_: mask_network.onnx}
canceller: learned_canceller
lends_input: true
about:
  summary: A canceller, and then a learned mask for what it leaves of the mother (docs/models/learned_mask.md).
  needs: thoracic
  sensors: [acoustic, interferometer, piezo]
