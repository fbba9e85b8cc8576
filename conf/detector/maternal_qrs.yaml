_target_: fpcg_ml.rhythm.qrs.maternal.MaternalQrsDetector
hop_s: 0.8
lag_s: 0.8
min_quality: 0.5
about:
  summary: The mother's R peaks, from the energy of any number of leads at 5-20 Hz.
  citation: After Pan and Tompkins, IEEE Trans. Biomedical Engineering 32, 230 (1985)
  sensors: [ecg]
