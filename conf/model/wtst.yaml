_target_: fpcg_ml.baselines.wavelets.WtstNst
wavelet: coif3
levels: 5
factor: 2.35
about:
  summary: Keeps the transient wavelet coefficients, found by repeated thresholding.
  citation: Hadjileontiadis and Panas, IEEE Trans Biomed Eng 44, 1269 (1997)
  needs: one_channel
