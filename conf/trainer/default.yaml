# Arguments of lightning.Trainer; any other can be added, as in trainer.max_time=00:01:00:00.
max_epochs: 3  # 0 evaluates the model as configured
accelerator: cpu
devices: 1
