_target_: fpcg_ml.rhythm.peaks.PeakPicker
min_distance_s: 0.27
threshold: 0.3
smoothing_s: 0.04
about:
  summary: The plain peak picker. A baseline that also finds beats in noise.
  citation: Martinek et al., Sensors 17, 890 (2017)
