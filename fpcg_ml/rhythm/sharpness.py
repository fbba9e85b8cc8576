"""How sure the beat network is of its beats."""

import numpy as np
from scipy.special import expit

from fpcg_ml.kernels.jit import jit
from fpcg_ml.rhythm.envelopes import FRAME_HZ
from fpcg_ml.rhythm.presence import PRESENT

_RECENT_FRAMES = 4 * FRAME_HZ
CLEAR_SHARPNESS = 0.55
_FADED_SHARE, _FADED_FRAMES, _FADED_COST = 0.75, 250, 5.0


@jit(fastmath={"reassoc", "contract"})
def sharpness(logits: np.ndarray) -> float:
    """From 0 where the chances of S1 in `logits` (frames, outputs) are spread out, to 0.7 for sure beats."""
    total = squares = 0.0
    for frame in range(len(logits)):
        chance = 1 / (1 + np.exp(-logits[frame, 0]))
        total, squares = total + chance, squares + chance * chance
    return squares / (total + 1e-30)


def recent_sharpness(logits: np.ndarray) -> float:
    """Of the last 4 s."""
    return float(sharpness(logits[-_RECENT_FRAMES:]))


def doubted_where_faded(logits: np.ndarray) -> np.ndarray:
    """`logits` with less of a fetus wherever the next 2.5 s are far less sharp than the whole.

    The network remembers a rhythm for seconds, and would go on hearing it in noise after the fetus is gone.
    """
    chances, doubted = expit(logits[:, 0]), logits.copy()
    ahead = np.ones(min(_FADED_FRAMES, len(chances)))
    squares, sums = (np.convolve(each, ahead, "valid") for each in (np.square(chances), chances))
    has_faded = np.pad(squares < _FADED_SHARE * sharpness(logits) * sums, (0, len(ahead) - 1), "edge")
    doubted[has_faded, : PRESENT + 1] -= _FADED_COST
    return doubted
