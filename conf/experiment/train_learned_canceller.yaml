# @package _global_
# Trains the learned canceller's rules and networks anew. With model=kalman, the rules alone.
defaults:
  - override /data: canceller_mixtures
  - override /model: learned_canceller
  - override /optimizer: adam

model: {task: fpcg_ml.training.tasks.kalman.KalmanTask}
init_from: scratch
data: {per_fetus: 4}
fit: {stages: [model]}
optimizer: {betas: [0.9, 0.98]}
