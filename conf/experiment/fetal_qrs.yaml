# @package _global_
# Fetal QRS F1 on cinc2013 and adfecgdb with no chest lead, and the rate shown when there is no fetus.
study:
  _target_: fpcg_ml.studies.fetal_qrs.run
  model: template
  root: null  # default: FPCG_DATA, else ./data
  seed: 1000
