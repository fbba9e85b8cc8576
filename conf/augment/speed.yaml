_target_: fpcg_ml.training.augmentations.Speed
low: 0.8
high: 1.25
