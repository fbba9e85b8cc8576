# Watches val/loss, and counts in epochs.
_target_: torch.optim.lr_scheduler.ReduceLROnPlateau
factor: 0.5
patience: 3
