_target_: lightning.pytorch.callbacks.LearningRateMonitor
