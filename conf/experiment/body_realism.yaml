# @package _global_
# Real paths between sensors beside simulated ones: coherence by band, and what filters can remove.
study:
  _target_: fpcg_ml.studies.body_realism.run
  records: 32
  hardnesses: [0.0, 0.6, 1.0, 1.3]
  root: null  # holds chest_array/ and sufhsdb/; default: FPCG_DATA, else ./data
