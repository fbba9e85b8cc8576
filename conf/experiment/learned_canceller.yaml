# @package _global_
# The learned canceller on its test women, through the linear body, beside rivals that were tuned on its
# validation women:  fpcg tune data=canceller_mixtures data.body=linear model=nlms,rls tune.trials=120
defaults:
  - override /data: canceller_mixtures

data: {body: linear}
trainer: {max_epochs: 0}
tracking: {plots: false}
columns: [sdr, f1, fhr_mae, coverage]
methods:
  none: [model=none]
  NLMS tuned: [model=nlms, model.taps=45, model.delay=1, model.mu=0.3126, model.delta=219.5]
  RLS tuned:
    [model=rls, model.taps=49, model.delay=4, model.forgetting=0.998, model.delta=102.6, model.windup_limit=0.1541]
  kalman: [model=kalman]
  learned_canceller: [model=learned_canceller]
  learned_mask: [model=learned_mask]
