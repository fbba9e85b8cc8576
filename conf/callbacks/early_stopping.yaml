_target_: lightning.pytorch.callbacks.EarlyStopping
monitor: val/loss
patience: 5
