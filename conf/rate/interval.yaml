_target_: fpcg_ml.rhythm.rate.IntervalRate
about:
  summary: The mean of three beat intervals that agree; empty where they do not.
