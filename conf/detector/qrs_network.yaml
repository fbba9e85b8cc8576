_target_: fpcg_ml.rhythm.qrs.learned.LearnedQrsDetector
network: {_file_: qrs_network.onnx}
quality_weights: {_file_: qrs_network_quality.safetensors}
memory_s: 32.0
hop_s: 0.8
lag_s: 2.0
passes: 1
min_quality: 0.4
layer: fpcg_ml.models.qrs_network.QrsNetwork
task: fpcg_ml.training.tasks.fetal_qrs.FetalQrsTask
torch_weights: qrs_network.safetensors
about:
  summary: Fetal R peaks from a small network that hears every lead, the mother and a matched filter.
  citation: This project (docs/models/qrs_network.md)
  sensors: [ecg]
