_target_: fpcg_ml.training.augmentations.Polarity
