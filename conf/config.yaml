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
  - optimizer: null  # these two default to the task's own choice
  - scheduler: null
  - loss: null
  - augment: null  # these four also take a list, as in augment=[gain,noise]
  - callbacks: null
  - logger: null
  - metrics: null
  - search: null
  - experiment: null

seed: 0  # of the initial weights, the batch order and the search; generated data have data.seed
seeds: null  # a list: one child run for each
resume: null  # a checkpoint file, a run's id or name, or latest
init_from: null  # the starting weights: a run's id or name, shipped, scratch, or a safetensors file
bundle: null  # a .fpcg file to score as it is; model=FILE.fpcg sets it
predictions: null  # a folder with another tool's output, to score in place of a pipeline
offline: false  # let the stages use the whole record
tolerance_s: 0.05  # of a beat match

fit:  # null leaves a value to the task
  stages: null  # which of model, detector and rate train, as in [model, detector]
  loss: auto  # a model's target: supervised, beats or truth_free; auto takes the best truth there is
  lr: null  # another name for optimizer.lr
  batch_size: null
  window_s: null
  clip_norm: null  # of a step's gradient
  num_workers: 0  # processes that make batches
  truncation_s: 5.0  # a stateful canceller's gradients reach this far back, and each such piece is one step
  lookahead_s: null  # how far a plain network's window reaches into the future
  threshold: null  # the probability from which a plain detector reports a beat; null chooses it on validation
  stiffness: null  # how firmly a plain detector's beats are held to a rhythm; 0 assumes none
  keep_start: null  # after fine-tuning, the weights go this share of the way back to where they began

tracking:
  experiment: fpcg
  name: null
  tags: {}
  plots: true
  audio: true  # false keeps patients' sound out of the run's page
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
