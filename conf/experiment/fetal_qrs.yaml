# @package _global_
# Fetal QRS F1 on cinc2013 and adfecgdb by subject-wise folds, and the rate shown when there is no fetus.
study:
  _target_: fpcg_ml.studies.fetal_qrs.run
  model: template
  root: null  # default: FPCG_DATA, else ./data
  folds: 5
  chest_sets: [daisy, nifecgdb]  # their chest leads stand for mothers with no fetus; [] leaves them out
  seed: 1000  # of the simulated mothers that are tested; those that are fitted on use 0
