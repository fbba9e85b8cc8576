"""Keeps knocks and dead sensors from teaching the Kalman filters.

A knock on the chest sensor is a huge reference that explains nothing, and a dead abdominal sensor is a
perfect fit. Either one proves a path of zero, so firmly that it takes many memories to forget. So a block far
above a channel's usual peak is skipped, and a level that has changed for good restarts the filters.
"""

import numpy as np

from fpcg_ml.kernels.jit import jit

LEARN, SKIP, RESTART = range(3)
WATCH_COLUMNS = 4
_PEAK_DB, _SEEN, _LOUD_RUN, _QUIET_RUN = range(WATCH_COLUMNS)
_LOUD_DB = 10.0
_QUIET_DB = 15.0
_RISE_DB = 2.0
_FALL_DB = 0.25
"""The usual peak moves by at most these in a block."""
_LOUD_BLOCKS = 4
_BEAT_BLOCKS = 6
"""So many blocks always hold a beat of the mother's heart."""


@jit
def judge(watch: np.ndarray, log_powers: np.ndarray) -> int:
    """What to do with a block of these `log_powers` (signals,). Advances `watch` (signals, WATCH_COLUMNS)."""
    verdict, powers_db = LEARN, 10 / np.log(10) * log_powers
    for signal in range(len(watch)):
        state = watch[signal]
        excess_db = powers_db[signal] - state[_PEAK_DB]
        state[_SEEN] += 1
        if state[_SEEN] == 1 or (state[_SEEN] <= _BEAT_BLOCKS and excess_db > 0):
            state[_PEAK_DB], excess_db = powers_db[signal], 0.0
        state[_PEAK_DB] += max(-_FALL_DB, min(_RISE_DB, excess_db))
        state[_LOUD_RUN] = state[_LOUD_RUN] + 1 if excess_db > _LOUD_DB else 0
        state[_QUIET_RUN] = state[_QUIET_RUN] + 1 if excess_db < -_QUIET_DB else 0
        if state[_LOUD_RUN] >= _LOUD_BLOCKS or state[_QUIET_RUN] >= _BEAT_BLOCKS:
            verdict = RESTART
        elif state[_LOUD_RUN]:
            verdict = max(verdict, SKIP)
    for signal in range(len(watch) if verdict == RESTART else 0):
        state = watch[signal]
        state[_PEAK_DB], state[_SEEN], state[_LOUD_RUN], state[_QUIET_RUN] = powers_db[signal], 1, 0, 0
    return verdict
