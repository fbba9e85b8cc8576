_target_: fpcg_ml.training.optimizers.MuonWithAdamW
weight_decay: 0.01
