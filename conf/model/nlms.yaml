# Tuned by experiment=tune_cancellers (docs/sweeps.md).
_target_: fpcg_ml.extractors.lms.NlmsCanceller
layer: fpcg_ml.models.NLMS
before: [scale_reference]
taps: 44
delay: 2
mu: 0.1026
delta: 189.0
leakage: 0.0
about:
  summary: Normalised LMS filter of the chest channel, subtracted from the abdomen.
  citation: Martinek et al., Sensors 17, 890 (2017)
  needs: thoracic
