# What `fpcg run` and `fpcg tune` compose. docs/training.md and docs/sweeps.md explain each key.
defaults:
  - _self_
  - data: synthetic_pcg
  - data@test_data: null  # a second source to test on: test_data=NAME
  - sensor: null  # these four default to the shipped choice for the data's sensor and channels
  - model: null
  - detector: null
  - rate: null
  - protocol: holdout
  - trainer: default
  - search: null
  - experiment: null

seed: 0  # of the initial weights, the batch order and the search; generated data have data.seed
seeds: null  # a list: one child run for each
resume: null  # a checkpoint file, a run's id or name, or latest
tolerance_s: 0.05  # of a beat match

fit:
  loss: auto  # supervised or truth_free; auto is supervised where the clean signal is known
  lr: null  # of Adam; null is the module's `learning_rate`, else 0.05 for a `layer` and 0.003 for a bare module
  batch_size: 8
  window_s: 60.0  # each window starts from a fresh state
  truncation_s: 5.0  # gradients reach this far back, and each such piece is one step
  clip_norm: 100.0  # of a step's gradient; a tight limit would mute the stretches that matter most

tracking:
  experiment: fpcg
  name: null
  tags: {}
  plots: true
  cache: true
  skip_finished: true  # false runs a sweep or search anew

tune:
  trials: 50  # in all, shared equally by the methods
  objectives: null  # validation metrics; null picks by the truth that the data have
  workers: 1
  prune: true
  fit: null  # train in each trial; null does so only where the search needs it
  storage: null  # a database URL; null is mlruns/optuna.db

methods: null  # label: [overrides]; each becomes a child run
study: null  # {_target_: a function that returns a StudyResult, its arguments}
columns: null  # the metrics in the table that a sweep prints

hydra:
  job:
    name: fpcg
  output_subdir: null
