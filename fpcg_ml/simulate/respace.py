"""Real heart sounds at another rate: each sound keeps its own length, and only the pauses change."""

from collections.abc import Sequence

import numpy as np
from scipy.signal.windows import tukey

from fpcg_ml.simulate.rhythms import beat_times
from fpcg_ml.simulate.sounds import overlap_add

_GRAIN_S = 0.19


def respace(sounds: np.ndarray, fs: float, from_s: np.ndarray, to_s: np.ndarray, samples: int) -> np.ndarray:
    """(samples,): the 190 ms of `sounds` (time,) around each of `from_s`, moved to that entry of `to_s`."""
    reach = round(_GRAIN_S * fs / 2)
    around = np.round(from_s * fs).astype(np.intp)[:, None] + np.arange(-reach, reach + 1)
    grains = sounds.take(around, mode="clip") * tukey(2 * reach + 1, 0.35)
    return overlap_add(grains, np.round(to_s * fs).astype(np.intp) - reach, samples)


def at_rate(
    sounds: np.ndarray,
    fs: float,
    s1_s: np.ndarray,
    time_s: Sequence[float] | np.ndarray,
    bpm: Sequence[float] | np.ndarray,
    systole_s: float = 0.175,
) -> tuple[np.ndarray, np.ndarray]:
    """The beats of `sounds` at `s1_s`, replayed at the rate `bpm` given at `time_s`; and their new S1 times.

    As in a fetus, the systole changes little: by half a millisecond for each bpm.
    """
    grid_s = np.arange(0, np.max(time_s) + 0.25, 0.25)
    new_s1_s = beat_times(np.random.default_rng(0), grid_s, np.interp(grid_s, time_s, bpm), grid_s[-1])
    new_s2_s = new_s1_s + systole_s + 0.0005 * (140 - np.interp(new_s1_s, time_s, bpm))
    taken_s = np.resize(s1_s, len(new_s1_s))
    moves = np.concatenate([taken_s, taken_s + systole_s]), np.concatenate([new_s1_s, new_s2_s])
    return respace(sounds, fs, *moves, round(grid_s[-1] * fs)), new_s1_s
