_target_: fpcg_ml.rhythm.window_rates.DirectRate
window_s: 4.0
about:
  summary: 60 over the mean of all intervals in a window.
  citation: Wei et al., Sensors 21, 193 (2021)
