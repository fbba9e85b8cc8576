# @package _global_
# The table of docs/models/beat_detector.md#arrays.
study:
  _target_: fpcg_ml.studies.array_beam.run
  root: null  # holds chest_array, fpcgdb, sufhsdb and after_running; default: FPCG_DATA, else ./data
