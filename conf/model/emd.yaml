_target_: fpcg_ml.baselines.emd.EmdDenoiser
modes: 10
kept_share: 0.5
siftings: 8
about:
  summary: The half of the intrinsic mode functions that correlate most with the input.
  citation: Wei et al., Sensors 21, 193 (2021)
  needs: one_channel
