# @package _global_
# The four-channel piezo paper: the lag sweep, and the subjects' mean rates by every separator.
study:
  _target_: fpcg_ml.studies.piezo_paper.run
  mixings: 50
  subjects: 20
  validation_subjects: 8
  duration_s: 60.0
  trials: 25
  seed: ${seed}
