"""The stabilised fast transversal filter: the weights of RLS in O(size) a sample. Vectors are oldest first.

With x the regressor before a new value u enters and v leaves, x' the one after, k = R^-1 x / forgetting and
c = 1 + k.x, a forward predictor a and a backward one b carry k from x to x' (Cioffi and Kailath 1984):

    f = u - a.x,   (k_v, k) <- (k, 0) + (-a, 1) f / (forgetting F)
    a <- a + k f / c,   F <- forgetting F + f^2 / c        (with k and c of x)
    k <- k + k_v b
    b <- b + k g / c,   B <- forgetting B + g^2 / c,   w <- w + k e / c        (with those of x')

The backward error g is known twice: as v - b.x', and as forgetting B k_v. Their difference is pure rounding
error, and feeding it back damps it (Slock and Kailath 1991). Channels enter one at a time, each with
predictors of its own.

A tone, a narrow band or a silence leaves F to decay, and R turns singular. So the predictors restart, and the
weights stay, when F falls to a set share of the channel's energy. The signal decides that moment, long before
rounding could. The two backward errors drifting apart is only a last resort.
"""

from typing import NamedTuple

import numpy as np

from fpcg_ml.kernels.jit import jit

_FEEDBACK_TO_PREDICTOR, _FEEDBACK_TO_ENERGY = 1.5, 2.5
_LARGEST_MISMATCH = 1e-4
_LEAST_EXCITATION = 1e-6
"""F over the channel's energy: how much of the reference its own past must leave unexplained."""
_RESTART_SHARE = 0.01
"""Of the reference's energy in memory. A weaker prior would let a restart throw the weights about."""
_SMALLEST_ENERGY = 1e-100
_PRIME = 2**31 - 1
_SUMS = {"reassoc", "contract"}


class FtfState(NamedTuple):
    """`size` is taps * channels."""

    weights: np.ndarray
    gain: np.ndarray
    """(size + 1,): k, and room for the value that enters."""
    regressor: np.ndarray
    """(size + 1,): what the predictors have seen since their restart, dither included, after v."""
    predictors: np.ndarray
    """(channels, 2, size): a and b."""
    energies: np.ndarray
    """(channels, 3): F, B, and the energy of the channel."""
    conversion: np.ndarray
    counters: np.ndarray
    """Samples since the restart (0 asks for one), the restarts so far, and the dither's seed."""

    @classmethod
    def new(cls, taps: int, channels: int) -> "FtfState":
        size = taps * channels
        shapes = (size, size + 1, size + 1, (channels, 2, size), (channels, 3), 1)
        return cls(*(np.zeros(shape) for shape in shapes), np.array([0, 0, 1]))  # type: ignore[call-arg]


@jit
def ftf_forward(
    primary: np.ndarray,
    line: np.ndarray,
    adapt: np.ndarray,
    state: FtfState,
    forgetting: float,
    delta: float,
    dither: float,
    error: np.ndarray,
) -> None:
    """Fill `error` (time,), and advance `state` where `adapt` is true. `line` is as in `delay_line`."""
    weights, gain, regressor, predictors, energies, conversion, counters = state
    size, channels = len(weights), len(energies)
    for t in range(len(primary)):
        at = (t + 1) * channels
        error[t] = e = primary[t] - _dot(weights, line[at:])
        if not adapt[t]:
            counters[0] = 0  # the recursion needs an unbroken reference
            continue
        if counters[0] == 0:
            _restart(state, forgetting, delta)
        is_sound = True
        for channel in range(channels):
            counters[2] = counters[2] * 48271 % _PRIME  # Lehmer's generator, which chunking cannot disturb
            value = line[at + size - channels + channel] + dither * 12**0.5 * (counters[2] / _PRIME - 0.5)
            is_sound &= _enter(
                value, gain, regressor, predictors[channel], energies[channel], conversion, forgetting
            )
        counters[0] += 1
        if not is_sound:
            counters[0], counters[1] = 0, counters[1] + 1
            continue
        if dither > 0 and counters[0] * channels >= size:
            e = primary[t] - _dot(weights, regressor[1:])
        step = e / conversion[0]
        for i in range(size):
            weights[i] += step * gain[i]


@jit(fastmath=_SUMS)
def _dot(first: np.ndarray, second: np.ndarray) -> float:
    total = 0.0
    for i in range(len(first)):
        total += first[i] * second[i]
    return total


@jit
def _restart(state: FtfState, forgetting: float, delta: float) -> None:
    state.gain[:], state.regressor[:], state.predictors[:], state.conversion[0] = 0.0, 0.0, 0.0, 1.0
    taps = len(state.weights) // len(state.energies)
    for energy in state.energies:
        energy[1] = max(delta, _RESTART_SHARE * energy[2])
        energy[0] = energy[1] * forgetting**taps


@jit(fastmath=_SUMS)
def _enter(
    value: float,
    gain: np.ndarray,
    regressor: np.ndarray,
    predictors: np.ndarray,
    energy: np.ndarray,
    conversion: np.ndarray,
    forgetting: float,
) -> bool:
    """Shift one value in, and say whether the recursion is still sound."""
    forward, backward, size = predictors[0], predictors[1], predictors.shape[1]
    forward_error = value
    for i in range(size):
        regressor[i] = regressor[i + 1]
        forward_error -= forward[i] * regressor[i]
    regressor[size] = value
    entering, step = forward_error / (forgetting * energy[0]), forward_error / conversion[0]
    for i in range(size):
        gain[i], forward[i] = gain[i] - entering * forward[i], forward[i] + step * gain[i]
    gain[size], leaving = entering, gain[0]
    energy[2] = forgetting * energy[2] + value**2
    # Judged before this value adds to F, so that the end of a long silence counts too.
    is_excited = energy[0] > max(_LEAST_EXCITATION * energy[2], _SMALLEST_ENERGY)
    energy[0] = forgetting * energy[0] + step * forward_error
    filtered, factor = regressor[0], 1.0
    for i in range(size):
        gain[i] = gain[i + 1] + leaving * backward[i]
        filtered -= backward[i] * regressor[i + 1]
        factor += gain[i] * regressor[i + 1]
    inferred = forgetting * energy[1] * leaving
    mismatch, conversion[0] = filtered - inferred, factor
    step = (inferred + _FEEDBACK_TO_PREDICTOR * mismatch) / factor
    for i in range(size):
        backward[i] += step * gain[i]
    is_sound = factor > 1 - 1e-9 and mismatch**2 <= _LARGEST_MISMATCH * energy[1] * factor
    energy[1] = forgetting * energy[1] + (inferred + _FEEDBACK_TO_ENERGY * mismatch) ** 2 / factor
    return is_sound and is_excited
