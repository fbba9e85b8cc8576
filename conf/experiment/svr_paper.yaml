# @package _global_
# Wei et al. 2021: four denoisers, and the rate estimators under missed and extra peaks.
study:
  _target_: fpcg_ml.studies.svr_paper.run
  subjects: 10
  validation_subjects: 4
  duration_s: 8
  trials: 20
  seed: ${seed}
