# Tuned by experiment=tune_cancellers (docs/sweeps.md).
_target_: fpcg_ml.extractors.rls.RlsCanceller
layer: fpcg_ml.models.RLS
before: [scale_reference]
taps: 42
delay: 5
forgetting: 0.999
delta: 0.7199
windup_limit: 0.082
leakage: 0.0
about:
  summary: Recursive least squares filter of the chest channel, guarded against wind-up.
  citation: Haykin, Adaptive Filter Theory; Martinek et al., doi:10.5772/64068
  needs: thoracic
