# Tuned by experiment=tune_cancellers (docs/sweeps.md).
_target_: fpcg_ml.extractors.lms.LmsCanceller
layer: fpcg_ml.models.LMS
before: [scale_reference]
taps: 38
delay: 0
mu: 3.16e-4
leakage: 0.0
about:
  summary: Least mean squares filter of the chest channel, subtracted from the abdomen.
  citation: Widrow et al., Proc. IEEE 63, 1692 (1975); Martinek et al., Sensors 17, 890 (2017)
  needs: thoracic
