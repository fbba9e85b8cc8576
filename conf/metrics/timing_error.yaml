_target_: fpcg_ml.metrics.timing.timing_error_ms
name: timing_error_ms
lower_is_better: true
