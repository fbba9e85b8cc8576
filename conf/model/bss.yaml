_target_: fpcg_ml.baselines.bss.MultiLagSeparator
lags: 6
gate: 0.3
memory_s: 12.0
about:
  summary: One eigen-decomposition of summed lagged covariances, behind a correlation gate.
  citation: Ibrahim et al., Front. Physiol. 8, 764 (2017)
  needs: several_channels
