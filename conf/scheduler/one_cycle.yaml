# The run fills in max_lr and total_steps.
_target_: torch.optim.lr_scheduler.OneCycleLR
cycle_momentum: false
