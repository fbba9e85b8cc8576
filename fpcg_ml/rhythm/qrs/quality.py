"""The chance that a candidate is a fetal beat: cues from the beats around it, weighed by a small network."""

from functools import lru_cache

import numpy as np
from safetensors import SafetensorError
from safetensors.numpy import load

from fpcg_ml.errors import FpcgError
from fpcg_ml.kernels.jit import jit
from fpcg_ml.rhythm.qrs.band import median
from fpcg_ml.rhythm.qrs.not_the_mother import locked_share

CUES = (
    "logit",
    "is_on_path",
    "nearest_rival",
    "own_cost",
    "interval_over_usual",
    "mother_at_beat",
    "is_slower_than_mother",
    "sharpness_over_mother",
    "likeness",
    *(
        f"{cue}_{side}"
        for side in ("before", "after")
        for cue in ("logit_1", "logit_4", "logit_24", "fewness")
    ),
    *(f"{cue}_{beats}" for beats in (3, 24) for cue in ("cost", "locked", "clutter", "floor")),
)
"""A number is how many beats of the path, on that side or on each, a cue takes in."""
LOWEST_LOGIT, HIGHEST_LOGIT = -8.0, 4.0
_CUE_COUNT = len(CUES)
_LAYERS = ("hidden.weight", "hidden.bias", "output.weight", "output.bias")
_USUAL_LOGIT = -3.0


@lru_cache(maxsize=8)
def read_weights(content: bytes) -> tuple[np.ndarray, ...]:
    """The two layers in a safetensors file: weights (units, `CUES`) and (1, units), each with its bias."""
    try:
        arrays = load(content)
        layers = tuple(arrays[name].astype(np.float64) for name in _LAYERS)
        units = layers[1].size
        if [layer.shape for layer in layers] == [(units, len(CUES)), (units,), (1, units), (1,)]:
            return layers
    except (SafetensorError, KeyError):
        pass
    raise FpcgError(
        "quality_weights is not a file of quality weights for the fetal QRS network. "
        "Leave it out, or make one with `fpcg run experiment=train_qrs_network`."
    )


def quality(cues: np.ndarray, weights: bytes) -> np.ndarray:
    """(candidates,), 0 to 1, from `cues` (candidates, `CUES`)."""
    hidden, hidden_bias, output, output_bias = read_weights(weights)
    return 0.5 + 0.5 * np.tanh((np.tanh(cues @ hidden.T + hidden_bias) @ output[0] + output_bias) / 2)


@jit
def beat_cues(
    candidates: np.ndarray,
    path: np.ndarray,
    costs: np.ndarray,
    strays: np.ndarray,
    logits: np.ndarray,
    mother: np.ndarray,
    maternal: np.ndarray,
    sharpness_ratio: float,
    likeness: float,
) -> np.ndarray:
    """(candidates, `CUES`). Each is bounded, so that no input takes the quality far from what it learned.

    `path` (three beats or more), with the `costs` of its changes of interval, the `strays` beside it and
    her `maternal` beats are frames of `logits` and of her envelope `mother`.
    """
    cues = np.zeros((len(candidates), _CUE_COUNT))
    heights = np.array([min(max(logits[beat], LOWEST_LOGIT), HIGHEST_LOGIT) for beat in path])
    usual = _period(path)
    for row, beat in zip(cues, candidates):  # noqa: B905  (Numba has no `strict`)
        before = 0
        while before < len(path) and path[before] < beat:
            before += 1
        after = before + (before < len(path) and path[before] == beat)
        earlier = beat - path[before - 1] if before else usual
        later = path[after] - beat if after < len(path) else usual
        row[0], row[1] = min(max(logits[beat], LOWEST_LOGIT), HIGHEST_LOGIT), after - before
        row[2], row[3] = min(min(earlier, later) / usual, 1.5), _mean(costs[before : after + 2], 0.0)
        row[4], row[5] = (
            min(max(earlier, later) / usual, 2.5),
            min(_mean(mother[max(0, beat - 3) : beat + 4], 0.0), 4.0),
        )
        row[6], row[7] = usual > _period(maternal), np.log(min(max(sharpness_ratio, 0.4), 2.5))
        row[8] = np.log1p(min(max(likeness, 0.0), 40.0))
        for column, side in ((9, heights[:before][::-1].copy()), (13, heights[after:])):
            for k, reach in enumerate((1, 4, 24)):
                row[column + k] = _mean(side[:reach], _USUAL_LOGIT)
            row[column + 3] = (1 + min(len(side), 24)) ** -0.5
        for column, reach in ((17, 3), (21, 24)):
            first, stop = max(0, before - reach), min(len(path), after + reach)
            near, clutter = path[first:stop], 0
            for stray in strays:
                clutter += near[0] < stray < near[-1]
            row[column], row[column + 1] = (
                _mean(costs[max(2, first) : stop], 2.0),
                locked_share(near, maternal),
            )
            # Where the network is sure that most frames hold no beat, a low logit means that none came.
            row[column + 2], row[column + 3] = (
                min(clutter / len(near), 1.5),
                _floor(logits[near[0] : near[-1]]),
            )
    return cues


@jit
def _mean(values: np.ndarray, otherwise: float) -> float:
    total = 0.0
    for value in values:
        total += value
    return total / len(values) if len(values) else otherwise


@jit
def _period(beats: np.ndarray) -> float:
    return median((beats[1:] - beats[:-1]).astype(np.float64))


@jit
def _floor(logits: np.ndarray) -> float:
    return max(_mean(logits[::7].copy(), _USUAL_LOGIT), -12.0)
