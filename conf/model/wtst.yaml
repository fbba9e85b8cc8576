_target_: fpcg_ml.baselines.wavelets.WtstNst
wavelet: db4
levels: 6
factor: 3.0
about:
  summary: Keeps the transient wavelet coefficients, found by repeated thresholding.
  citation: Hadjileontiadis and Panas, IEEE Trans Biomed Eng 44, 1269 (1997)
  needs: one_channel
