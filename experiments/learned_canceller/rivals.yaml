# Written by tune_rivals.py.
nlms:
  use: nlms
  taps: 45
  delay: 1
  mu: 0.3126
  delta: 219.5
rls:
  use: rls
  taps: 49
  delay: 4
  forgetting: 0.998
  delta: 102.6
  windup_limit: 0.1541
