_target_: fpcg_ml.baselines.svr.AdaptiveSvr
hop_s: 0.5
epsilon: 0.1
theta: 0.1
about:
  summary: Support vector regression on time, which searches C and gamma again when its error grows.
  citation: Wei et al., Sensors 21, 193 (2021)
  needs: one_channel
