_target_: fpcg_ml.baselines.wavelets.WaveletThreshold
wavelet: sym5
levels: 6
scale: 1.0
per_level: false
about:
  summary: Hard wavelet thresholding by the minimax rule.
  citation: Wei et al., Sensors 21, 193 (2021)
  needs: one_channel
