"""What `analyze` keeps of the raw input as it streams by: its length, its range, and a few excerpts."""

import numpy as np

from fpcg_ml.errors import FpcgError
from fpcg_ml.formats.roles import COPY_TOLERANCE
from fpcg_ml.recording import Layout
from fpcg_ml.stages import RATE_HZ, Notice

SHORTEST_S = 5.0
EXCERPT_S = 4
_MAX_EXCERPTS = 128


def check_length(duration_s: float) -> None:
    if duration_s < SHORTEST_S:
        raise FpcgError(
            f"It is too short: {duration_s:.3g} s, and finding a rhythm takes at least {SHORTEST_S:g} s. "
            "If it should be longer, check its rate (--fs) and whether it was cut off."
        )


def _differ(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two stretches (time,) are more than copies."""
    with np.errstate(all="ignore"):
        known = np.isfinite(first - second)
        first, second = first[known], second[known]
        return len(first) > 1 and bool(np.mean((first - second) ** 2) > COPY_TOLERANCE**2 * first.var())


class InputWatch:
    """Keeps up to 128 excerpts, spread evenly over any length, of each channel that the report may show."""

    def __init__(self, layout: Layout) -> None:
        self._excerpts: dict[int, np.ndarray] = {}
        self._shown = list(layout.abdominal if layout.sensor == "ecg" else layout.abdominal[:1])
        self._layout = layout
        self._samples = self._incomplete = 0
        self._lowest, self._highest = np.full((2, len(layout.names)), np.nan)
        self._chest_is_copy = layout.sensor == "acoustic" and bool(layout.thoracic)
        self._next_s, self._every_s = 0, EXCERPT_S
        self._pieces: list[np.ndarray] = []

    @property
    def duration_s(self) -> float:
        return self._samples / self._layout.fs

    def excerpts_of(self, lead: int) -> dict[int, np.ndarray]:
        """Start times in seconds, and the samples (time,) of abdominal channel `lead` from there."""
        return {start_s: leads[lead] for start_s, leads in self._excerpts.items()}

    def push(self, raw: np.ndarray) -> None:
        """Take the next chunk (channels, time)."""
        self._lowest = np.fmin(self._lowest, np.fmin.reduce(raw, axis=1, initial=np.nan))
        self._highest = np.fmax(self._highest, np.fmax.reduce(raw, axis=1, initial=np.nan))
        self._incomplete += int(np.isnan(raw).any(axis=0).sum())
        if self._chest_is_copy:
            self._chest_is_copy = not _differ(raw[self._layout.abdominal[0]], raw[self._layout.thoracic[0]])
        self._collect(raw)
        self._samples += raw.shape[1]

    def finish(self) -> list[Notice]:
        """What is amiss with the input as a whole. Raises FpcgError if there was nothing to analyse."""
        check_length(self.duration_s)
        names, is_flat = self._layout.names, ~(self._highest > self._lowest)
        blank = [repr(name) for name, lowest in zip(names, self._lowest, strict=True) if np.isnan(lowest)]
        if blank and self._incomplete == self._samples:
            raise FpcgError(
                f"Every sample of {', '.join(blank)} is missing (NaN or blank). Choose other channels."
            )
        if is_flat[list(self._layout.abdominal)].all():
            raise FpcgError(
                "It is silent: the abdominal signal never changes. Check the sensor, and --abdominal."
            )
        findings = [
            ("silent_channel", f"Channel {names[row]!r} is silent. Check its sensor.")
            for row in np.flatnonzero(is_flat)
        ]
        if self._chest_is_copy:
            message = "The chest channel is a copy of the abdominal one, so the fetus is cancelled too."
            findings.append(("same_channels", f"{message} For one microphone, use --thoracic none."))
        if self._incomplete:
            missing_s = self._incomplete / self._layout.fs
            span = f"{missing_s:.3f} s" if missing_s >= 0.001 else "under 1 ms"
            findings.append(("missing_samples", f"Samples are missing for {span} in all."))
        return [Notice(code, message, np.nan) for code, message in findings]

    def _collect(self, raw: np.ndarray) -> None:
        fs = self._layout.fs
        while True:
            start, stop = (round((self._next_s + time_s) * fs) - self._samples for time_s in (0, EXCERPT_S))
            if start >= raw.shape[1]:
                return
            self._pieces.append(raw[self._shown, max(start, 0) : stop])
            if stop > raw.shape[1]:
                return
            excerpt, group = np.hstack(self._pieces), max(1, int(fs // RATE_HZ))
            whole = excerpt[:, : excerpt.shape[1] // group * group]
            self._excerpts[self._next_s] = whole.reshape(len(whole), -1, group).mean(axis=2)
            self._pieces = []
            if len(self._excerpts) > _MAX_EXCERPTS:
                self._excerpts = dict(list(self._excerpts.items())[::2])
                self._every_s *= 2
            self._next_s += self._every_s
