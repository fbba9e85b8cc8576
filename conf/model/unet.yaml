_target_: fpcg_ml.models.UNet
output: waveform
about:
  summary: A reference U-Net for any number of channels, which a run trains from scratch.
  citation: After Ronneberger, Fischer and Brox (2015)
  untrained: true
