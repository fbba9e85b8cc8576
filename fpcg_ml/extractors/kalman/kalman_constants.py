"""Numbers that the Kalman canceller's layer and kernels share. Its networks were trained on them."""

TINY = 1e-100
LEVEL_RATE = 1 / 16
"""Of the running log power of each channel, per block."""
LEVEL_REACH = 4.6
"""A block counts as at most 20 dB below the level, and lifts it to within 20 dB at once."""
NOISE_RATE = 0.1
NOISE_FLOOR = 1e-5
"""Of a bin's noise, against the level."""
ERROR_FLOOR = 1e-3
GAIN_PRECISION = 100.0
MAX_GAIN_STEP = 0.25
"""A gain that is off by more than this means a new path, not breathing."""
CHOICE_SHARPNESS = 4.0
MAX_PRIOR = 10.0
MAX_INFORMATION = 1e11
"""Bounds the condition number of the normal equations, and how long a stale certainty can last."""
MAX_LOG_STEP = 30.0
IDLE_SHARE = 0.2
IDLE_BLOCKS = 6
"""A fast filter that explains under that share of so many blocks in a row has nothing to lose, and starts
afresh. Once sure of a path of zero, it would take the mother for noise and never learn her."""
IDLE_LEVEL_RATE = 1 / 3
IDLE_PRIOR = 3e-3
"""From then on the levels hurry and its prior is wider, for a tight prior holds zero weights at zero."""

CELL_FEATURES = 7
BLOCK_FEATURES = 6
CONTROLS = 6
"""Log odds of the fast memory, of staying and of the slow memory; logs of gain variance, floor and share."""
MEMORY = 24
MIX_FEATURES = 12
CANDIDATES = 4
"""The residuals of the slow filter before the block, of both filters after the lag, and of no filter."""
