_target_: fpcg_ml.extractors.rls.RlsCanceller
layer: fpcg_ml.models.RLS
before: [scale_reference]
taps: 61
delay: 0
forgetting: 0.9995
delta: 10.0
windup_limit: 1.0
leakage: 0.0
about:
  summary: Recursive least squares filter of the chest channel, guarded against wind-up.
  citation: Haykin, Adaptive Filter Theory; Martinek et al., doi:10.5772/64068
  needs: thoracic
