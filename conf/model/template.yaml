_target_: fpcg_ml.extractors.template.TemplateSubtraction
beats: 20
stiffness: 0.3
smoothed_beats: 5.0
past_s: 16.0
about:
  summary: Subtracts the mother's average beat from each lead, with its QRS fitted to every beat.
  citation: After Cerutti et al., J. Perinatal Medicine 14, 445 (1986)
  needs: one_channel
  sensors: [ecg]
