_target_: fpcg_ml.rhythm.qrs.fetal.FetalQrsDetector
band_hz: [10.0, 90.0]
memory_s: 12.0
hop_s: 0.4
lag_s: 2.4
min_quality: 0.5
about:
  summary: Fetal R peaks from a self-taught matched filter over all leads, and a search for a steady rhythm.
  citation: This project (docs/methods/ecg.md)
  sensors: [ecg]
