"""The convolutive separator as a streaming stage: three ways to find the fetus, a judge and a fall-back."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from fpcg_ml.baselines.convolutive import auxiva, rhythmic
from fpcg_ml.baselines.convolutive.judge import Verdict, judged
from fpcg_ml.baselines.convolutive.spectra import HOP
from fpcg_ml.baselines.convolutive.steering import (
    STRIDE,
    TAP_STEP,
    filtered,
    loudness,
    sharpened,
    steered_filter,
)
from fpcg_ml.baselines.history import History
from fpcg_ml.baselines.naming import SourceNamer, rhythms
from fpcg_ml.errors import FpcgError
from fpcg_ml.rhythm.presence import PresenceStream
from fpcg_ml.stages import RATE_HZ, Signals
from fpcg_ml.windowed import Window, WindowedExtractor

_MAX_SENSORS = 8
_SHORTEST_PAST, _EARLY_UPDATE_S = 2 * RATE_HZ, 0.3
_OFFLINE_HOP_S, _OFFLINE_FUTURE_S = 0.5, 3.0
_CLEAR_RHYTHM = 0.25
_NO_OVERLAP, _MOST_OVERLAP = 0.1, 0.25
_CHANCE_CLARITY = 0.95
"""One second of a mother alone seldom has more. It falls with the root of the time, down to a floor."""
_LEAST_CLARITY = 0.3
_HOLD_S = 6.0
_UNFILTERED_SHARE = 0.2
"""Of a split that is not clean. Such filters differ from one update to the next, which costs beats."""
_COMPARED = 4 * RATE_HZ
_MOTHER_MEMORY_S = 10.0


@dataclass(frozen=True)
class _Split:
    """A filter (channels, taps), and the `rhythms` (2, 2) of what it keeps and of what it removes."""

    weights: np.ndarray
    rhythms: np.ndarray
    overlap: float
    """The correlation of the two parts' loudness. Parts of one heart rise and fall together."""

    @property
    def is_clean(self) -> bool:
        heart, pace = self.rhythms[0]
        if _is_adult(self.rhythms[0]) and pace < self.rhythms[1, 1]:
            return False  # It keeps the mother, however clearly.
        # A slow heart may be a part of the mother's, so it must stand quite apart from the rest.
        most_overlap = _MOST_OVERLAP if pace > 0.1 else _NO_OVERLAP
        return bool(heart + pace > _CLEAR_RHYTHM and self.overlap < most_overlap)


class _FetalSource:
    """Picks the fetus from sources that AuxIVA gives in a new order each time."""

    def __init__(self) -> None:
        self._namer = SourceNamer()
        self._before = np.empty((0, _COMPARED))

    def pick(self, sources: np.ndarray, new_s: float) -> np.ndarray:
        """One row of `sources` (sources, time), of which the last `new_s` seconds are new."""
        known = sources[:, : max(0, sources.shape[1] - round(new_s * RATE_HZ))]
        shared = min(known.shape[1], self._before.shape[1])
        now, before = (each[:, each.shape[1] - shared :] for each in (known, self._before))
        norms = np.outer(np.linalg.norm(now, axis=1), np.linalg.norm(before, axis=1))
        names = self._namer.name(
            sources, sources.var(axis=1) + 1e-30, now @ before.T / (norms + 1e-30), new_s
        )
        self._before = sources[:, -_COMPARED:].copy()
        return sources[names.fetal or 0]


@dataclass
class _Memory:
    history: History
    filters: np.ndarray
    """(2, channels, taps): to the fetus, and to the mother."""
    rows: tuple[int, ...] = ()
    trusted: np.ndarray | None = None
    """(channels, taps): the last filter that found a fetus, `trusted_age_s` ago."""
    trusted_age_s: float = 0.0
    removed_rhythm: np.ndarray = field(default_factory=lambda: np.zeros(2))
    fetal_source: _FetalSource = field(default_factory=_FetalSource)


@dataclass(frozen=True)
class ConvolutiveSeparator(WindowedExtractor):
    """Extracts the fetus with a filter over all channels and `taps` lags, steered by when it sounds.

    That is learned from AuxIVA, or from the last filter's output, or else from the direction that repeats at
    a fetal pace. Where none finds a fetus, the output is the first live channel, unfiltered. What the filter
    removes becomes `thoracic` while it has an adult's rhythm, unless the stream has a chest sensor.
    The other channels pass unchanged, for the detector. docs/methods/separation.md gives the equations.

    Args:
        memory_s: the past that the filter is found from.
        update_s: how often it is found anew.
        iterations: rounds of AuxIVA.
        taps: lags of each channel, 2 ms apart. An odd number.
        judge: a `BeatNetwork` in ONNX. It hears what a filter keeps and what it removes, and overrules the
            three ways where one part is clearly more fetal. Without it, the separator uses nothing learned.
    """

    hop_s: float = 0.1
    past_s: float = 0.05
    future_s: float = 0.05
    memory_s: float = 16.0
    update_s: float = 2.0
    iterations: int = 15
    taps: int = 21
    judge: bytes | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        if not (3 <= self.memory_s <= 300 and 0 < self.update_s <= self.memory_s):
            raise FpcgError("This separator needs memory_s in 3-300 and 0 < update_s <= memory_s.")
        if not (isinstance(self.iterations, int) and 1 <= self.iterations <= 200):
            raise FpcgError(f"A separator's iterations must be 1 to 200, not {self.iterations}.")
        most_taps = 2 * (round(min(self.past_s, self.future_s) * RATE_HZ) // TAP_STEP) + 1
        if not (isinstance(self.taps, int) and self.taps in range(1, min(most_taps, 51) + 1, 2)):
            raise FpcgError(f"A separator's taps must be odd and 1 to {min(most_taps, 51)}, not {self.taps}.")
        if not isinstance(self.judge, bytes | None):
            raise FpcgError("A separator's judge must be null, or a beat network given as {_file_: PATH}.")

    def offline(self) -> Self:
        return replace(
            self, hop_s=max(self.hop_s, _OFFLINE_HOP_S), future_s=max(self.future_s, _OFFLINE_FUTURE_S)
        )

    def prepare(self, empty: Signals) -> tuple[Signals, _Memory]:
        channels = len(empty.abdominal)
        history = History(channels, self.memory_s, self.update_s, _EARLY_UPDATE_S)
        memory = _Memory(history, np.zeros((2, channels, self.taps)))
        if self.judge is not None:
            PresenceStream(self.judge)  # another network is refused now, not seconds into the stream
        memory.filters[0, 0, self.taps // 2] = 1.0
        return _with_hearts(empty, np.empty((2, 0))), memory

    def transform(self, memory: _Memory, window: Window) -> Signals:
        before, rows_before = memory.filters, memory.rows
        if (past := memory.history.listen(window)) is not None:
            self._solve(memory, past[:, past.shape[1] % HOP :])
        channels = window.signals.abdominal[:, : window.keep.stop + self.taps // 2 * TAP_STEP]

        def through(filters: np.ndarray) -> np.ndarray:
            return np.stack([filtered(channels, weights)[window.keep] for weights in filters])

        hearts = through(memory.filters)
        if past is not None and rows_before and set(rows_before) <= set(memory.rows):
            hearts += np.linspace(1, 0, hearts.shape[1]) * (through(before) - hearts)
        return _with_hearts(window.signals[window.keep], hearts)

    def _solve(self, memory: _Memory, past: np.ndarray) -> None:
        new_s, scales = memory.history.solved(), sharpened(past).std(axis=1)
        rows = np.flatnonzero(memory.history.in_use & (scales > 1e-140))[:_MAX_SENSORS]
        memory.trusted_age_s += new_s
        if memory.trusted_age_s > _HOLD_S or not set(memory.rows) <= set(rows):
            memory.trusted = None
        memory.rows = tuple(rows)
        unfiltered, found = np.zeros((2, *memory.filters.shape[1:]))
        unfiltered[rows[:1], self.taps // 2] = 1.0
        removed = np.zeros_like(found)
        if len(rows) > 1 and past.shape[1] >= _SHORTEST_PAST:
            last = None if memory.trusted is None else filtered(past, memory.trusted) / scales[rows[0]]
            mixed = past[rows] / scales[rows, None]
            rough = memory.fetal_source.pick(auxiva.sources(mixed, self.iterations), new_s)
            split, is_fetal = self._split(mixed, rough, last)
            verdict = self._verdict(mixed, split)
            if verdict.is_swapped:
                split, is_fetal = self._steered_by(mixed, mixed[0] - filtered(mixed, split.weights)), False
                verdict = self._verdict(mixed, split)
            found[rows] = split.weights * scales[rows[0]] / scales[rows, None]
            if verdict.removes_fetus or (split.overlap > _NO_OVERLAP and _needs_no_filter(mixed[0], split)):
                memory.trusted = None
            elif is_fetal or verdict.keeps_fetus:
                share = 0.0 if split.is_clean else _UNFILTERED_SHARE
                memory.trusted, memory.trusted_age_s = found + share * (unfiltered - found), 0.0
            memory.removed_rhythm *= np.exp(-new_s / _MOTHER_MEMORY_S)
            memory.removed_rhythm += new_s * split.rhythms[1]
            if _is_adult(memory.removed_rhythm) and not verdict.removes_fetus:
                removed = unfiltered - (found if memory.trusted is None else memory.trusted)
        memory.filters = np.stack([unfiltered if memory.trusted is None else memory.trusted, removed])

    def _split(self, mixed: np.ndarray, rough: np.ndarray, last: np.ndarray | None) -> tuple[_Split, bool]:
        """The best split of `mixed` (channels, time), and whether it keeps a fetus.

        `rough` is AuxIVA's estimate of the fetal sound, and `last` that of the last trusted filter.
        """
        split = self._steered_by(mixed, rough)
        if not split.is_clean and last is not None and _overlap(last, mixed[0] - last) < 2 * _MOST_OVERLAP:
            split = self._steered_by(mixed, last)
        if split.is_clean:
            return split, True
        best = rhythmic.most_rhythmic(mixed)
        frames = np.arange(0, mixed.shape[1], STRIDE) / rhythmic.HOP
        fetal, rest = (np.interp(frames, np.arange(len(each)), each) for each in (best.share, best.rest))
        by_chance = max(_CHANCE_CLARITY / np.sqrt(mixed.shape[1] / RATE_HZ), _LEAST_CLARITY)
        return _measured(mixed, steered_filter(mixed, fetal, rest, self.taps)), best.clarity > by_chance

    def _verdict(self, mixed: np.ndarray, split: _Split) -> Verdict:
        return Verdict() if self.judge is None else judged(self.judge, mixed, split.weights)

    def _steered_by(self, mixed: np.ndarray, rough: np.ndarray) -> _Split:
        # Sources that come apart cleanly need no sharp filter, and fewer weights fit less noise.
        unused = self.taps // 4
        weights = steered_filter(mixed, loudness(rough), loudness(mixed[0] - rough), self.taps - 2 * unused)
        return _measured(mixed, np.pad(weights, ((0, 0), (unused, unused))))


def _measured(mixed: np.ndarray, weights: np.ndarray) -> _Split:
    kept = filtered(mixed, weights)
    parts = np.stack([kept, mixed[0] - kept])
    return _Split(weights, rhythms(parts), _overlap(*parts))


def _is_adult(rhythm: np.ndarray) -> bool:
    heart, pace = rhythm
    return bool(pace < -0.15 * heart)


def _needs_no_filter(channel: np.ndarray, split: _Split) -> bool:
    """Whether the fetus is plain in `channel` already, and hardly plainer in what `split` keeps."""
    heart, pace = rhythms(channel[None])[0]
    return bool(pace > _CLEAR_RHYTHM and heart + pace > 0.85 * split.rhythms[0].sum())


def _overlap(first: np.ndarray, second: np.ndarray) -> float:
    swings = (loudness(part) ** 0.25 for part in (first, second))
    return rhythmic.correlation(*(swing - swing.mean() for swing in swings))


def _with_hearts(signals: Signals, hearts: np.ndarray) -> Signals:
    thoracic = signals.thoracic if len(signals.thoracic) else hearts[1:]
    return Signals(np.vstack([hearts[:1], signals.abdominal[1:]]), thoracic, signals.breathing, signals.valid)
