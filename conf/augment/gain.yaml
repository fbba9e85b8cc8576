_target_: fpcg_ml.training.augmentations.Gain
max_db: 6.0
