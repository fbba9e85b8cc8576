"""The chance that a candidate is a fetal beat: cues from the beats around it, weighed by a small network."""

from functools import lru_cache
from itertools import pairwise

import numpy as np
from safetensors import SafetensorError
from safetensors.numpy import load
from scipy.special import expit

from fpcg_ml.errors import FpcgError
from fpcg_ml.kernels.jit import jit
from fpcg_ml.rhythm.qrs.band import median
from fpcg_ml.rhythm.qrs.not_the_mother import locked_share
from fpcg_ml.rhythm.qrs.steady import NEAR, SteadyTrain

_RHYTHM_CUES = (
    "logit",
    "is_on_path",
    "interval_before",
    "own_cost",
    "interval_after",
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
_PRESENCE_CUES = (
    "logit_alone",
    "height",
    "height_over_usual",
    "usual_height",
    "noise",
    "usual_logit_alone",
    "absent_24",
    "absent_2",
    "jumps_24",
    "absent_in_quiet_24",
    "faint_24",
    "early_strays_24",
    "other_strays_24",
    "stray_before",
    "stray_after",
)
"""Whether a complex is really there, and whether this heart is one that leaves beats out or adds some."""
_STEADY_CUES = ("past_evidence", "is_searched", "evidence", "contrast", "steady_chance", "steady_height")
"""What the search for a faint rhythm found."""
CUES = _RHYTHM_CUES + _PRESENCE_CUES + _STEADY_CUES
LOWEST_LOGIT, HIGHEST_LOGIT = -8.0, 4.0
_RHYTHM_COUNT, _PRESENCE_COUNT = len(_RHYTHM_CUES), len(_PRESENCE_CUES)
LAYERS = ("first", "second", "output")
_USUAL_LOGIT = -3.0
_ABSENT_HEIGHT, _ABSENT_LOGIT = 0.3, -3.5
_FULL_HEIGHT, _TALL_STRAY_LOGIT = 0.62, -2.5
_QUIET_NOISE, _QUIET_MOTHER = 1.4, 1.0
_EARLY_FROM, _EARLY_TO = 0.52, 0.88
_JUMP = 0.16
_AROUND = 250


@lru_cache(maxsize=8)
def read_weights(content: bytes) -> tuple[tuple[np.ndarray, np.ndarray], ...]:
    """The `LAYERS` in a safetensors file: weights (networks, inputs, units), biases (networks, 1, units)."""
    try:
        arrays = {name: array.astype(np.float64) for name, array in load(content).items()}
        layers = tuple((arrays[f"{name}.weight"], arrays[f"{name}.bias"]) for name in LAYERS)
        networks, sizes = len(layers[0][0]), [len(CUES), *(weight.shape[2] for weight, _ in layers[:-1]), 1]
        wanted = [((networks, inputs, units), (networks, 1, units)) for inputs, units in pairwise(sizes)]
        if networks and [(weight.shape, bias.shape) for weight, bias in layers] == wanted:
            return layers
    except (SafetensorError, LookupError, TypeError, ValueError):
        pass
    raise FpcgError(
        "quality_weights is not a file of quality weights for the fetal QRS network. "
        "Leave it out, or make one with `fpcg run experiment=train_qrs_network`."
    )


def quality(cues: np.ndarray, weights: bytes) -> np.ndarray:
    """(candidates,), 0 to 1, from `cues` (candidates, `CUES`): the networks' mean logit, as a chance."""
    *hidden, (last_weight, last_bias) = read_weights(weights)
    for weight, bias in hidden:
        cues = np.maximum(cues @ weight + bias, 0.0)
    return expit((cues @ last_weight + last_bias)[..., 0].mean(axis=0))


@jit
def rhythm_cues(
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
    """The first of the `CUES`. Each is bounded, so that no input takes the quality far from what it learned.

    `path` (three beats or more), with the `costs` of its changes of interval, the `strays` beside it and
    her `maternal` beats are frames of `logits` and of her envelope `mother`.
    """
    cues = np.zeros((len(candidates), _RHYTHM_COUNT))
    heights = np.array([_bounded(logits[beat]) for beat in path])
    usual = _period(path)
    for index, beat in enumerate(candidates):
        row = cues[index]  # Numba can drop the writes to a row that comes from iterating.
        before, after = _place(beat, path)
        earlier = beat - path[before - 1] if before else usual
        later = path[after] - beat if after < len(path) else usual
        row[0], row[1] = _bounded(logits[beat]), after - before
        row[2], row[3] = min(earlier / usual, 2.5), _mean(costs[before : after + 2], 0.0)
        row[4], row[5] = min(later / usual, 2.5), min(_mother_at(mother, beat), 4.0)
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
def presence_cues(
    candidates: np.ndarray,
    path: np.ndarray,
    strays: np.ndarray,
    alone: np.ndarray,
    matched: np.ndarray,
    mother: np.ndarray,
) -> np.ndarray:
    """The next of the `CUES`, from the logits of each moment `alone` and the `matched` filter's output."""
    cues = np.zeros((len(candidates), _PRESENCE_COUNT))
    logits = np.array([_bounded(_top(alone, beat)) for beat in path])
    heights = np.array([_top(matched, beat) for beat in path])
    noises = np.array([_noise_beside(matched, beat) for beat in path])
    hers = np.array([_mother_at(mother, beat) for beat in path])
    # Noise, or the subtraction of her complex, can hide a beat that came.
    is_quiet = (noises < _QUIET_NOISE * median(noises)) & (hers < _QUIET_MOTHER)
    intervals, period = path[1:] - path[:-1], _period(path)
    is_jump = np.abs(np.log(intervals[1:] / intervals[:-1])) > _JUMP
    stray_heights = np.array([_top(matched, stray) for stray in strays])
    stray_logits = np.array([_top(alone, stray) for stray in strays])
    stray_places = np.searchsorted(path, strays)
    for index, beat in enumerate(candidates):
        row = cues[index]
        before, after = _place(beat, path)
        first, stop = max(0, before - 24), min(len(path), after + 24)
        height, usual = _top(matched, beat), max(median(heights[max(0, before - 12) : after + 12]), 1.0)
        row[0], row[1] = _bounded(_top(alone, beat)), np.arcsinh(min(max(height, -8.0), 60.0) / 2)
        row[2], row[3] = _relative(height, usual), np.log(min(usual, 60.0))
        row[4], row[5] = np.log(0.2 + min(_noise_beside(matched, beat), 10.0)), median(logits[first:stop])
        absent = absent_beside = quiet = low_in_quiet = faint = 0
        for k in range(first, stop):
            if path[k] == beat:
                continue
            is_low = heights[k] < _ABSENT_HEIGHT * usual
            if is_low and logits[k] < _ABSENT_LOGIT:
                absent += 1
                absent_beside += before - 2 <= k < after + 2
            quiet += is_quiet[k]
            low_in_quiet += is_quiet[k] and is_low
            faint += not is_low and heights[k] < _FULL_HEIGHT * usual
        early_strays = other_strays = 0
        for k, stray in enumerate(strays):
            if stray == beat:
                continue
            share, place = _relative(stray_heights[k], usual), stray_places[k]
            if first < place <= stop and share > _FULL_HEIGHT and stray_logits[k] > _TALL_STRAY_LOGIT:
                is_early = _EARLY_FROM < (stray - path[place - 1]) / period < _EARLY_TO
                early_strays += is_early
                other_strays += not is_early
            if abs(stray - beat) < _EARLY_TO * period:
                column = 13 if stray < beat else 14
                row[column] = max(row[column], share)
        beats = stop - first
        row[6], row[7] = _root_share(absent, beats), absent_beside
        row[8] = _root_share(is_jump[first : stop - 2].sum(), beats)
        row[9], row[10] = _root_share(low_in_quiet, quiet), _root_share(faint, beats)
        row[11], row[12] = _root_share(early_strays, beats), _root_share(other_strays, beats)
    return cues


def steady_cues(candidates: np.ndarray, train: SteadyTrain | None, past_evidence: float) -> np.ndarray:
    """The last of the `CUES`. There is no `train` where the beats are clear without it."""
    cues = np.zeros((len(candidates), len(_STEADY_CUES)))
    cues[:, 0] = _squeezed(past_evidence)
    if train:
        distances = np.abs(candidates[:, None] - train.beats)
        is_around = distances < _AROUND
        cues[:, 1:4] = 1.0, _squeezed(train.evidence), _squeezed(train.contrast)
        cues[:, 4] = (distances <= NEAR) @ train.chances
        cues[:, 5] = is_around @ train.heights.clip(-1, 4) / (1 + is_around.sum(axis=1))
    return cues


def _squeezed(evidence: float) -> float:
    return float(np.arcsinh(min(max(evidence, -20.0), 100.0) / 4))


@jit
def _root_share(count: int, beats: int) -> float:
    return np.sqrt(count / (2 + beats))


@jit
def _place(beat: int, path: np.ndarray) -> tuple[int, int]:
    """How many beats of the `path` come before `beat`, and the index of the first one after it."""
    before = int(np.searchsorted(path, beat))
    return before, before + (before < len(path) and path[before] == beat)


@jit
def _noise_beside(matched: np.ndarray, beat: int) -> float:
    earlier, later = matched[max(0, beat - 30) : max(0, beat - 7)], matched[beat + 8 : beat + 31]
    return (_mean(np.abs(earlier), 1.0) + _mean(np.abs(later), 1.0)) / 2


@jit
def _mother_at(mother: np.ndarray, beat: int) -> float:
    return _mean(mother[max(0, beat - 3) : beat + 4], 0.0)


@jit
def _relative(height: float, usual: float) -> float:
    return min(max(height / usual, -0.5), 2.0)


@jit
def _top(values: np.ndarray, frame: int) -> float:
    return max(values[frame - 1], values[frame], values[frame + 1])


@jit
def _bounded(logit: float) -> float:
    return min(max(logit, LOWEST_LOGIT), HIGHEST_LOGIT)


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
