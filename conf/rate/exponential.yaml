_target_: fpcg_ml.rhythm.window_rates.ExponentialRate
window_s: 4.0
agreement: 0.12
beta: 0.9
about:
  summary: A bias-corrected exponential average of the automatic weight rate.
  citation: Wei et al., Sensors 21, 193 (2021)
