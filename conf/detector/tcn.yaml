_target_: fpcg_ml.models.TCN
output: logits
about:
  summary: A reference TCN for any number of channels, which a run trains from scratch.
  citation: After Bai, Kolter and Koltun (2018)
  untrained: true
