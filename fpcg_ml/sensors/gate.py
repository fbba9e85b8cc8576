"""The correlation gate: sensors on one body hear the same sources, and a loose one does not."""

import numpy as np

from fpcg_ml.kernels.jit import jit
from fpcg_ml.sensors.notices import NoticeLog
from fpcg_ml.stages import RATE_HZ

_HOP = RATE_HZ // 4
_STEP = 20
"""The samples between the loudnesses that show a rhythm. What follows is in such steps."""
_RHYTHM_STEPS, _LEAST_RHYTHM_STEPS, _TREND_REACH = 250, 150, 10
_SHORTEST_LAG, _LONGEST_LAG = 13, 75
_KEPT_SHARE = 0.75
"""Of the rhythm that lets a channel in, to stay. A separator takes seconds to use it again."""


@jit
def correlated_channels(covariance: np.ndarray, threshold: float) -> np.ndarray:
    """(channels,): true where the absolute correlation with some other channel reaches `threshold`."""
    spread = np.sqrt(np.maximum(np.diag(covariance), 0.0))
    passes = np.zeros(len(covariance), dtype=np.bool_)
    for row in range(len(covariance)):
        for other in range(row):
            product = spread[row] * spread[other]
            if product > 0 and abs(covariance[row, other]) >= threshold * product:
                passes[row] = passes[other] = True
    return passes


class CorrelationGate:
    """The state of one stream. Four times a second, the last `window_s` decide which channels pass next.

    A channel passes if its waveform's correlation with another's reaches `threshold`. Delays and echoes break
    that likeness, so it also passes if its loudness's correlation reaches a `loudness_threshold` above 0.
    A sensor right over the fetus hears little that the others do. So it also passes if its loudness of the
    last 5 s has an autocorrelation of a `rhythm_threshold` above 0, at a lag of 40 to 230 bpm. That takes 3 s
    to tell, and until then all pass.
    """

    def __init__(
        self,
        names: tuple[str, ...],
        threshold: float,
        window_s: float,
        loudness_threshold: float = 0.0,
        rhythm_threshold: float = 0.0,
    ) -> None:
        self.notices = NoticeLog()
        self._names = names
        self._thresholds = np.array([threshold, loudness_threshold] if loudness_threshold else [threshold])
        # Sums of products for each hop of the window; the last row and column go with a constant 1.
        hops, size = round(window_s * RATE_HZ / _HOP), len(names) + 1
        self._sums = np.zeros((len(self._thresholds), hops, size, size))
        self._smoothed = np.zeros((len(names), 4))
        self._passing = np.ones(len(names), dtype=bool)
        self._received, self._rhythm_threshold = 0, float(rhythm_threshold)
        self._history = np.zeros((len(names), _RHYTHM_STEPS))
        """A ring of loudnesses, with 0 where there is none."""

    def push(self, samples: np.ndarray, valid: np.ndarray) -> np.ndarray | None:
        """Where `samples` (channels, time) pass the gate, in the same shape; None if they all do."""
        memory = self._sums, self._smoothed, self._history, self._passing
        passes, all_pass = _gate(
            samples, valid, self._received, *memory, self._thresholds, self._rhythm_threshold
        )
        first, self._received = self._received, self._received + len(valid)
        if all_pass:
            return None
        for n in range(-first % _HOP, len(valid), _HOP):
            self._warn(passes[:, n], (first + n) / RATE_HZ)
        return passes

    def _warn(self, passing: np.ndarray, time_s: float) -> None:
        if not passing.any():
            text = "No two sensors hear the same signal, so it counts as lost. Check their contact."
            self.notices.add("uncorrelated_sensors", text, time_s)
            return
        for row in np.flatnonzero(~passing):
            text = f"{self._names[row]} hears nothing that the others do, and is left out. Check its contact."
            self.notices.add("loose_sensor", text, time_s)


@jit
def _gate(
    samples: np.ndarray,
    valid: np.ndarray,
    first: int,
    sums: np.ndarray,
    smoothed: np.ndarray,
    history: np.ndarray,
    passing: np.ndarray,
    thresholds: np.ndarray,
    rhythm_threshold: float,
) -> tuple[np.ndarray, bool]:
    channels = len(samples)
    passes, all_pass = np.empty(samples.shape, dtype=np.bool_), True
    views = np.empty((2, channels))
    for n in range(samples.shape[1]):
        hop = (first + n) // _HOP % sums.shape[1]
        if (first + n) % _HOP == 0:
            passed = passing.copy()
            _decide(sums, passing, thresholds)
            sums[:, hop] = 0.0
            steps = -(-(first + n) // _STEP)
            for row in range(channels if rhythm_threshold else 0):
                if not passing[row]:
                    needed = rhythm_threshold * (_KEPT_SHARE if passed[row] else 1.0)
                    passing[row] = steps < _LEAST_RHYTHM_STEPS or _rhythm(history[row], steps) >= needed
        for row in range(channels):
            passes[row, n] = passing[row]
            all_pass &= passing[row]
            if (first + n) % _STEP == 0:
                history[row, (first + n) // _STEP % _RHYTHM_STEPS] = smoothed[row, 3] * valid[n]
        if not valid[n]:
            continue
        for row in range(channels):
            views[0, row] = samples[row, n]
            views[1, row] = _loudness(smoothed[row], samples[row, n])
        for view in range(len(sums)):
            sums[view, hop, channels, channels] += 1
            for row in range(channels):
                sums[view, hop, channels, row] += views[view, row]
                for other in range(row + 1):
                    sums[view, hop, row, other] += views[view, row] * views[view, other]
    return passes, all_pass


@jit(inline="always")
def _loudness(smoothed: np.ndarray, sample: float) -> float:
    """The next size of the sound at about 30-150 Hz, over 20 ms. Advances the four one-pole filters."""
    smoothed[0] += 0.6 * (sample - smoothed[0])
    smoothed[1] += 0.25 * (smoothed[0] - smoothed[1])
    above = smoothed[0] - smoothed[1]
    smoothed[2] += 0.1 * (above - smoothed[2])
    smoothed[3] += 0.05 * (abs(above - smoothed[2]) - smoothed[3])
    return smoothed[3]


@jit
def _rhythm(ring: np.ndarray, steps: int) -> float:
    """Of a `ring` that has taken so many `steps`. Each loudness counts against those around it.

    It is the lesser of the autocorrelations at a lag and at twice that lag, so that two knocks are no rhythm.
    """
    swings = np.zeros(len(ring))
    for index in range(len(ring)):
        around = 1e-300
        for near in range(max(0, index - _TREND_REACH), min(len(ring), index + _TREND_REACH + 1)):
            around += ring[(steps + near) % len(ring)]
        loudness = ring[(steps + index) % len(ring)]
        if loudness > 0:
            swings[index] = min(loudness * (2 * _TREND_REACH + 1) / around, 2.0) - 1
    best = energy = 0.0
    for swing in swings:
        energy += swing * swing
    for lag in range(_SHORTEST_LAG, _LONGEST_LAG):
        once = twice = 0.0
        for index in range(lag, len(swings)):
            once += swings[index] * swings[index - lag]
            twice += swings[index] * swings[index - 2 * lag] if index >= 2 * lag else 0.0
        best = max(best, min(once, twice))
    return best / (energy + 1.0)


@jit
def _decide(sums: np.ndarray, passing: np.ndarray, thresholds: np.ndarray) -> None:
    channels = len(passing)
    count = sums[0, :, channels, channels].sum()
    if count < 2 * _HOP:  # too little to judge by: the last decision stands
        return
    passing[:] = False
    for view in range(len(sums)):
        total, covariance = sums[view].sum(axis=0), np.zeros((channels, channels))
        for row in range(channels):
            for other in range(row + 1):
                means = total[channels, row] * total[channels, other] / count
                covariance[row, other] = total[row, other] - means
            if covariance[row, row] < 1e-12 * total[row, row]:  # a flat channel, but for rounding
                covariance[row, row] = 0.0
        for row, passes in enumerate(correlated_channels(covariance, thresholds[view])):
            passing[row] |= passes
