_target_: fpcg_ml.rhythm.window_rates.CountRate
window_s: 4.0
about:
  summary: The beats counted in a window.
  citation: Wei et al., Sensors 21, 193 (2021)
