_target_: fpcg_ml.extractors.template.AbdominalReference
beats: 20
stiffness: 0.3
past_s: 16.0
about:
  summary: Builds a maternal reference from the abdominal leads, to go before a canceller.
  citation: After Cerutti et al., J. Perinatal Medicine 14, 445 (1986)
  needs: one_channel
  sensors: [ecg]
