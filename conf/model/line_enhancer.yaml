_target_: fpcg_ml.baselines.line_enhancer.LineEnhancer
taps: 51
mu: 0.0014
delay: 1
about:
  summary: An LMS predictor of the signal from its own past.
  citation: Wei et al., Sensors 21, 193 (2021)
  needs: one_channel
