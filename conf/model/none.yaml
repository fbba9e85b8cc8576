_target_: fpcg_ml.extractors.passthrough.Passthrough
about:
  summary: No extraction; the conditioned signal goes straight to the detector.
  needs: one_channel
