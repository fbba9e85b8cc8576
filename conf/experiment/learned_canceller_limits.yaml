# @package _global_
# The learned canceller where it could do harm, and with each of its parts switched off.
study:
  _target_: fpcg_ml.studies.learned_canceller.run
  models: [none, learned_canceller]
  per_fetus: 2  # records; the ablation takes twice as many
  duration_s: 60.0
  root: null  # holds fpcgdb/ and sufhsdb/; default: FPCG_DATA, else ./data
