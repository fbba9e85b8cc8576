# Writes to mlruns/logs.
_target_: lightning.pytorch.loggers.CSVLogger
