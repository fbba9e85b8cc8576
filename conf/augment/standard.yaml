# All shipped augmentations.
speed: {_target_: fpcg_ml.training.augmentations.Speed}
tilt: {_target_: fpcg_ml.training.augmentations.Tilt}
gain: {_target_: fpcg_ml.training.augmentations.Gain}
noise: {_target_: fpcg_ml.training.augmentations.Noise}
polarity: {_target_: fpcg_ml.training.augmentations.Polarity}
channel_dropout: {_target_: fpcg_ml.training.augmentations.ChannelDropout}
