# @package _global_
# The fetal QRS over what is left of the mother's, after each canceller, on real records with chest leads.
study:
  _target_: fpcg_ml.studies.real_cancellation.run
  models: [anfis, anfis3, rls, template]  # the first is plotted
  sets: [daisy, nifecgdb]
  root: null  # default: FPCG_DATA, else ./data
  duration_s: 60.0
