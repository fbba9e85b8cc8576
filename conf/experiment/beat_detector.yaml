# @package _global_
# The results and ablations of docs/models/beat_detector.md.
study:
  _target_: fpcg_ml.studies.beat_detector.run
  root: null  # holds fpcgdb, sufhsdb, circor and after_running; default: FPCG_DATA, else ./data
  detectors:  # a column's name, and a detector's name or config
    tracker: tracker
    learned: learned
    no gate: {use: learned, min_quality: 0.0}
  plotted: [tracker, learned]
