# Arguments of lightning.Trainer; any other can be added, as in trainer.max_time=00:01:00:00.
max_epochs: null  # null is the task's own number; 0 scores the stages as configured
accelerator: cpu
devices: 1
