_target_: fpcg_ml.training.optimizers.warm_cosine
warmup_share: 0.05
