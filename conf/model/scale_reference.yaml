_target_: fpcg_ml.extractors.scaling.ReferenceScaler
about:
  summary: Scales the chest channels to unit variance; a step before the cancellers.
  needs: one_channel
