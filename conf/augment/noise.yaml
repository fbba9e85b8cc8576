_target_: fpcg_ml.training.augmentations.Noise
low_snr_db: 5.0
high_snr_db: 30.0
