# @package _global_
# The table of docs/methods/separation.md#the-judge.
study:
  _target_: fpcg_ml.studies.array_fallback.run
  records: 300
  seed: ${seed}
  root: null  # holds fpcgdb, sufhsdb and circor; default: FPCG_DATA, else ./data
