_target_: fpcg_ml.training.augmentations.ChannelDropout
share: 0.2
