# @package _global_
# Tables 1 and 3 of Martinek et al., doi:10.5772/64068: linear filters against ANFIS at four input SNRs.
study:
  _target_: fpcg_ml.studies.anfis_paper.run
  models: [lms, nlms, rls, ftf, anfis1, anfis2, anfis3, anfis4, anfis5, anfis, template]
  subjects: 2  # tested at each SNR
  duration_s: 180.0
  validation_s: 20.0
  trials: 10  # the linear filters get four times the trials and the validation women
  nonlinearity: 1.0  # 0: a linear body
  seed: ${seed}
