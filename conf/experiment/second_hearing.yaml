# @package _global_
# The table of docs/models/beat_detector.md#a-second-hearing.
study:
  _target_: fpcg_ml.studies.second_hearing.run
  records: 300
  seed: ${seed}
  root: null  # holds chest_array, fpcgdb, sufhsdb and circor; default: FPCG_DATA, else ./data
