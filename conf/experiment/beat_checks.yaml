# @package _global_
# The mother check, irregular rhythms, two hearts and offline mode, on real sounds (docs/methods/checks.md).
study:
  _target_: fpcg_ml.studies.beat_checks.run
  parts: [mother_alone, loose_chest, beside_mother, irregular, two_hearts, false_twins, offline]
  model: null  # default: the sensor's
  detector: null
  root: null  # default: FPCG_DATA, else ./data
