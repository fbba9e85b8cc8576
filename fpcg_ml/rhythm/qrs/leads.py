"""Which abdominal lead shows the fetal complex best."""

import numpy as np

from fpcg_ml.stages import RATE_HZ, Output

_MIN_QUALITY = 0.5
_REACH = 60
_GROUP_BEATS = 16
_FEWEST_BEATS = 3
_LINES = np.linalg.qr(np.vander(np.arange(2 * _REACH + 1), 2))[0]


class BeatCutter:
    """Cuts `length` samples, from `before` each good beat on, out of a stream's leads, in flat memory."""

    def __init__(self, before: int, length: int) -> None:
        self._before, self._length = before, length
        self._leads: np.ndarray | None = None
        self._first_sample = 0
        self._waiting: list[int] = []

    def push(self, output: Output) -> list[tuple[float, np.ndarray]]:
        """The time and the samples (leads, length) of each beat that is now whole and has no gap."""
        leads = np.where(output.signals.valid, output.signals.abdominal, np.nan)
        if self._leads is not None:
            leads = np.concatenate([self._leads, leads], axis=1)
        good_s = output.beats.time_s[output.beats.quality >= _MIN_QUALITY]
        self._waiting += [round(time_s * RATE_HZ) - self._before for time_s in good_s]
        end, beats = self._first_sample + leads.shape[1], []
        while self._waiting and self._waiting[0] + self._length <= end:
            start = self._waiting.pop(0)
            offset = start - self._first_sample
            if offset >= 0 and np.isfinite(beat := leads[:, offset : offset + self._length]).all():
                beats.append(((start + self._before) / RATE_HZ, beat))
        needed = min([round(output.beats.until_s * RATE_HZ) - self._before - 1, end, *self._waiting])
        spent = max(0, needed - self._first_sample)
        self._leads, self._first_sample = leads[:, spent:], self._first_sample + spent
        return beats


class LeadMeter:
    """Ranks the leads of a stream by the height of the fetal QRS over the noise around it.

    In each group of 16 beats, that is the median complex from peak to peak, over the RMS by which the
    median beat differs from it. A lead's gain does not count, and neither does a brief artefact.
    """

    def __init__(self) -> None:
        self._cutter = BeatCutter(_REACH, 2 * _REACH + 1)
        self._group: list[np.ndarray] = []
        self._total: np.ndarray | float = 0.0

    def push(self, output: Output) -> None:
        """Take the next output of an ECG pipeline."""
        for _, beat in self._cutter.push(output):
            self._group.append(beat)
            if len(self._group) == _GROUP_BEATS:
                self._total, self._group = self._total + _clarity(self._group), []

    def best(self) -> int:
        """The row of `Signals.abdominal` that has been the clearest so far; 0 if there were no beats."""
        rest = _clarity(self._group) if len(self._group) >= _FEWEST_BEATS else 0.0
        return int(np.argmax(self._total + rest))


def best_lead(output: Output) -> int:
    """The clearest row of `output.signals.abdominal`, for a whole recording. See `LeadMeter`."""
    meter = LeadMeter()
    meter.push(output)
    return meter.best()


def _clarity(group: list[np.ndarray]) -> np.ndarray:
    """(leads,): the logarithm of one plus height over noise, counted once for each beat."""
    beats = np.array(group)
    beats -= beats @ _LINES @ _LINES.T
    usual = np.median(beats, axis=0)
    noise = np.median(np.std(beats - usual, axis=2), axis=0)
    return len(beats) * np.log1p(np.ptp(usual, axis=1) / np.where(noise > 0, noise, np.inf))
