_target_: fpcg_ml.baselines.bss.SobiSeparator
lags: 4
lag_step: 2
memory_s: 18.0
about:
  summary: Joint diagonalisation of covariances at several lags.
  citation: Belouchrani et al., IEEE Trans Signal Process 45, 434 (1997)
  needs: several_channels
