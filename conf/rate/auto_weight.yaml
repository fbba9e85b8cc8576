_target_: fpcg_ml.rhythm.window_rates.AutoWeightRate
window_s: 4.0
agreement: 0.12
about:
  summary: The mean of the intervals in a window that agree with each other.
  citation: Wei et al., Sensors 21, 193 (2021)
