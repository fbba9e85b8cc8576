_target_: fpcg_ml.training.augmentations.Tilt
max_db_per_octave: 4.0
