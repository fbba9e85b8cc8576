"""The rate and the gaps that a column of stamps stands for, whether made by the sampler or on arrival.

A computer that stamps rows as they come from a serial port or a radio gets them in bursts. The pauses between
bursts are no gaps, and only the mean rate over the whole file has a meaning.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from fpcg_ml.formats.clock import MAX_GAP_S, Clock, fill_gaps, fit_clock, rounding_of, simplest_rate
from fpcg_ml.formats.source import add_note, check_missing, missing

_LONGEST_BURST_S = 1.1
_LONGEST_BUFFER_S = 10.0
_SHORTEST_OUTAGE_S = 1.0
_KEPT_EVERY_S = 0.1


@dataclass(frozen=True)
class Timing:
    """`scale_s` is the unit of the stamps. `clock` is None if they were made on arrival."""

    fs: float
    scale_s: float
    clock: Clock | None = None
    outages: tuple[tuple[float, float], ...] = ()
    """The last stamp before each stretch whose rows never came, and its length, both in seconds."""

    def fill(self, chunks: Iterator[np.ndarray], notes: list[str]) -> Iterator[np.ndarray]:
        """Take chunks whose first row is the stamps; yield the other rows, with NaN for lost samples."""
        return (
            fill_gaps(chunks, self.clock, notes, self.scale_s)
            if self.clock
            else self._fill_outages(chunks, notes)
        )

    def _fill_outages(self, chunks: Iterator[np.ndarray], notes: list[str]) -> Iterator[np.ndarray]:
        left = list(self.outages)
        check_missing(round(sum(length_s for _, length_s in left) * self.fs))
        if left:
            add_note(
                notes,
                f"Rows stop coming {len(left)} time(s), first for {left[0][1]:.3g} s. They count as missing.",
            )
        for chunk in chunks:
            while left and (later := chunk[0] * self.scale_s > left[0][0]).any():
                yield chunk[1:, : later.argmax()]
                yield from missing(round(left.pop(0)[1] * self.fs), len(chunk) - 1)
                chunk = chunk[:, later.argmax() :]
            yield chunk[1:]


def unwrapped(chunks: Iterator[np.ndarray]) -> Iterator[np.ndarray]:
    """Chunks whose first row goes on where a board's timer overflows, as micros() does after 71 minutes."""
    last, added = np.nan, 0.0
    for chunk in chunks:
        if len(rows := np.flatnonzero(np.isfinite(chunk[0]))):
            steps, last = np.diff(chunk[0, rows], prepend=last), chunk[0, rows[-1]]
            turns = sum(size * ((-size < steps) & (steps < -0.998 * size)) for size in (2.0**16, 2.0**32))
            chunk[0, rows] += added + np.cumsum(turns)
            added += float(np.sum(turns))
        yield chunk


def behaves_like_time(times: np.ndarray) -> bool:
    """Whether values rise, but for a restart now and then. A signal falls as often as it rises."""
    steps = np.diff(times[np.isfinite(times)])
    return bool((steps > 0).sum() >= max(1, 9 * (steps < 0).sum())) or not len(steps)


def fit_timing(head: np.ndarray, stamps: Callable[[], Iterator[np.ndarray]], scale_s: float) -> Timing | None:
    """The timing of stamps in units of `scale_s`, or None if they keep no pace.

    `head` holds the first of them. `stamps` yields all of them in pieces, and is called only if needed.
    """
    clock = fit_clock(head, scale_s)
    rows, head = len(head), head[np.abs(head) < 1e19]
    is_sparse = 2 * len(head) <= rows  # Only each packet's first row has a stamp.
    if clock and (is_sparse or not _is_bursts(np.diff(head) * scale_s, clock, rounding_of(head) * scale_s)):
        return Timing(clock.fs, scale_s, clock)
    if len(head) < 20 or head[-1] <= head[0]:
        return None
    return _mean_timing(*_burst_ends(stamps(), scale_s, float(np.diff(head).mean()) * scale_s), scale_s)


def _is_bursts(steps_s: np.ndarray, clock: Clock, rounding_s: float) -> bool:
    """Whether what the clock would call gaps are only rows that came late."""
    step_s, is_gap = 1 / clock.fs, steps_s > clock.longest_step_s
    if not is_gap.any():
        drifts = abs(steps_s.sum() - len(steps_s) * step_s) > 2 * clock.longest_step_s + 0.002 * steps_s.sum()
        return bool(rounding_s < step_s and (drifts or np.mean(steps_s < 0.25 * step_s) > 0.2))
    lost = steps_s[is_gap].sum() / step_s - is_gap.sum()
    early = np.sum(steps_s < 0.5 * step_s)
    if rounding_s < step_s and early > min(0.5 * lost, 0.2 * len(steps_s)):
        return True
    periods_s = np.diff(np.cumsum(steps_s)[is_gap])
    # A buffer that is emptied every few seconds takes next to no time to write.
    if len(periods_s) > 1 and np.median(steps_s[is_gap]) > 0.95 * np.median(periods_s):
        return bool(np.median(periods_s) <= _LONGEST_BUFFER_S)
    if len(periods_s) < 4 or np.median(periods_s) > _LONGEST_BURST_S:
        return False
    is_steady = np.mean(np.abs(steps_s[~is_gap] - step_s) <= 0.05 * step_s + 1.01 * rounding_s) > 0.95
    return np.median(steps_s[is_gap]) > 0.6 * np.median(periods_s) or not is_steady


def _burst_ends(
    stamps: Iterator[np.ndarray], scale_s: float, mean_step_s: float
) -> tuple[np.ndarray, np.ndarray]:
    """Row numbers and times of rows that a pause follows. These waited least, so their stamps are truest."""
    rows, times_s, done = [], [], 0
    for piece in stamps:
        stamped = np.flatnonzero(np.abs(piece) < 1e19)
        piece_s = piece[stamped] * scale_s
        steps_s = np.diff(piece_s)
        pause_s = min(mean_step_s, np.minimum(steps_s, _SHORTEST_OUTAGE_S).mean()) if len(steps_s) else 0.0
        ends = np.flatnonzero(steps_s >= pause_s)
        ends = ends[np.diff(piece_s[ends] // _KEPT_EVERY_S, append=np.inf) != 0]
        rows.append(done + stamped[ends])
        times_s.append(piece_s[ends])
        done += len(piece)
    return np.concatenate(rows), np.concatenate(times_s)


def _mean_timing(rows: np.ndarray, times_s: np.ndarray, scale_s: float) -> Timing | None:
    steps_s = np.diff(times_s)
    if len(steps_s) < 2 or steps_s.min() < -_SHORTEST_OUTAGE_S or not 0 < steps_s.max() <= MAX_GAP_S:
        return None
    longest_s = max(_SHORTEST_OUTAGE_S, 3 * float(np.median(steps_s)))
    is_usual = steps_s <= longest_s
    late_s = times_s - rows * np.median((steps_s / np.diff(rows))[is_usual])
    # After a stall the rows that waited come at once. After an outage, all rows stay late.
    breaks = [
        at
        for at in np.flatnonzero(~is_usual)
        if late_s[at + 1 : at + 11].min() - late_s[at] > _SHORTEST_OUTAGE_S / 2
    ]
    runs = np.split(np.column_stack([rows, times_s - times_s[0]]), [at + 1 for at in breaks])
    centred = np.concatenate([run - run.mean(axis=0) for run in runs])
    spread = np.square(centred[:, 0]).sum()
    step_s = centred[:, 0] @ centred[:, 1] / spread if spread else 0.0
    residual_s = centred[:, 1] - step_s * centred[:, 0]
    span_s = np.ptp(centred[:, 1])
    if step_s < 1e-9 or np.quantile(np.abs(residual_s), 0.75) > min(longest_s / 2, span_s / 20):
        return None
    error = min(0.1, max(4 * residual_s.std() / np.sqrt(spread) / step_s, 0.01 / span_s))
    fs = simplest_rate((1 - error) / step_s, (1 + error) / step_s)
    offsets_s = [np.median(run[:, 1] - run[:, 0] / fs) for run in runs]
    outages = zip(times_s[breaks].tolist(), np.diff(offsets_s).clip(min=0).tolist(), strict=True)
    return Timing(fs, scale_s, outages=tuple(outages))


def fill_by_counter(
    chunks: Iterator[np.ndarray], modulus: int | None, notes: list[str]
) -> Iterator[np.ndarray]:
    """Take chunks whose first row counts samples; yield the other rows, with NaN where it skips."""
    last, skipped = np.nan, 0
    for chunk in chunks:
        steps = np.diff(chunk[0], prepend=last)
        steps = steps % modulus if modulus else steps
        # A garbled number is followed by a step back; a loss, by the usual step.
        is_loss = (steps > 1) & (np.append(steps[1:], 1) == 1) & (np.append(1, steps[:-1]) == 1)
        start = 0
        for at in np.flatnonzero(is_loss):
            check_missing(skipped := skipped + int(steps[at]) - 1)
            add_note(notes, "Its row numbers skip. The skipped samples count as missing.")
            yield chunk[1:, start:at]
            yield from missing(int(steps[at]) - 1, len(chunk) - 1)
            start = int(at)
        yield chunk[1:, start:]
        last = chunk[0, -1]
