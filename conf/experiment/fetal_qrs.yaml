# @package _global_
# The tables of docs/models/qrs_network.md for one detector. The shipped ones have learned from these women,
# so for held-out figures run experiment=qrs_network_folds first, and add study.trained=qrs_network_folds.
study:
  _target_: fpcg_ml.studies.fetal_qrs.run
  model: template
  detector: null  # a shipped one; null is the default for ECG
  trained: null  # or a run with folds: each record gets the detector that never heard its woman
  offline: false
  separate: null  # FastICA before the detector: all (it hears every source) or best (each alone)
  parts: [records, one_lead, rhythms, no_fetus]
  root: null  # default: FPCG_DATA, else ./data
  folds: 3  # the table of records says which of this many folds by woman tests each
  chest_sets: [daisy, nifecgdb]  # their chest leads stand for mothers with no fetus; [] leaves them out
  seed: 1000  # of the simulated mothers and the irregular rhythms
