# @package _global_
# The table of docs/sensors.md#hum-machines-and-ticks.
study:
  _target_: fpcg_ml.studies.interference.run
  records: 90
  seed: ${seed}
  root: null  # holds chest_array and fpcgdb; default: FPCG_DATA, else ./data
