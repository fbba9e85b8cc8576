"""The geometry of the analysis page's charts, as SVG path data. A line never crosses lost signal."""

from dataclasses import dataclass

import numpy as np

from fpcg_ml.recording import RhythmEvent
from fpcg_ml.rhythm.ctg import runs
from fpcg_ml.stages import TRACE_HZ

WIDTH = 1080
"""Of a chart's plotting area, in SVG units. Path data are whole tenths of a unit, which keeps pages small."""
STRIP_HEIGHT = 306
QUALITY_HEIGHT = 22
WAVE_HEIGHT = 72
BPM_RANGE = (40, 220)

_GRID_STEPS_S = ((1, 2), (5, 10), (10, 30), (10, 60), (30, 120), (300, 900), (900, 3600), (3600, 36_000))
_MAX_LABELS = 13


@dataclass(frozen=True)
class Traces:
    """Whole-record traces at 4 Hz from 0 s, each (points,), NaN where unknown."""

    fetal_bpm: np.ndarray
    quality: np.ndarray
    maternal_bpm: np.ndarray
    baseline_bpm: np.ndarray


@dataclass(frozen=True)
class Strip:
    """One row of CTG paper. Strings are path data; `labels` are (x, text) and `marks` (x, width, event)."""

    start_s: float
    end_s: float
    fetal: str
    maternal: str
    baseline: str
    quality: str
    lost: str
    minor_grid: str
    major_grid: str
    labels: list[tuple[float, str]]
    marks: list[tuple[float, float, RhythmEvent]]


def clock(time_s: float) -> str:
    """`m:ss`, or `h:mm:ss` from one hour on."""
    hours, rest_s = divmod(round(time_s), 3600)
    minutes, seconds = divmod(rest_s, 60)
    return f"{hours}:{minutes:02}:{seconds:02}" if hours else f"{minutes}:{seconds:02}"


def bpm_to_y(bpm: np.ndarray | float) -> np.ndarray:
    low, high = BPM_RANGE
    return STRIP_HEIGHT * (high - np.clip(bpm, low, high)) / (high - low)


def line(x: np.ndarray, y: np.ndarray) -> str:
    """A line through the points, broken where `y` is NaN. A lone point becomes a dot."""
    points = np.round(10 * np.column_stack([x, np.nan_to_num(y)])).astype(int)
    pieces = []
    for start, stop in runs(np.isfinite(y)):
        steps = " ".join(map(str, np.diff(points[start:stop], axis=0).ravel().tolist())) or "0 0"
        pieces.append(f"M{points[start, 0]} {points[start, 1]}l{steps}")
    return "".join(pieces).replace(" -", "-")


def bands(mask: np.ndarray, step: float, height: float) -> str:
    """Rectangles over the true stretches of `mask`, whose points are `step` units wide."""
    edges = np.round(10 * step * runs(mask)).astype(int).tolist()
    return "".join(f"M{left} 0H{right}v{10 * height:g}H{left}z" for left, right in edges)


def waveform(samples: np.ndarray, width: float = WIDTH) -> str:
    """`samples` (time,) scaled to fill a lane."""
    known = samples[np.isfinite(samples)]
    if not len(known):
        return ""
    low, high = float(known.min()), float(known.max())
    level = (samples - (low + high) / 2) / ((high - low) or 1.0)
    return line(np.arange(len(samples)) * width / len(samples), WAVE_HEIGHT * (0.5 - 0.9 * level))


def strip(
    traces: Traces, events: tuple[RhythmEvent, ...], start_s: float, span_s: float, points: int
) -> Strip:
    """The stretch from `start_s`, at a scale of `span_s` to the full width, averaged to about `points`."""
    window = slice(round(start_s * TRACE_HZ), round((start_s + span_s) * TRACE_HZ))
    group = max(1, round(span_s * TRACE_HZ / points))
    fetal, quality, maternal, baseline = (
        _averaged(trace[window], group)
        for trace in (traces.fetal_bpm, traces.quality, traces.maternal_bpm, traces.baseline_bpm)
    )
    per_s = WIDTH / span_s
    step = per_s * group / TRACE_HZ
    x = step * (np.arange(len(fetal)) + 0.5)
    end_s = start_s + len(traces.fetal_bpm[window]) / TRACE_HZ
    minor_s, major_s = next(
        (steps for steps in _GRID_STEPS_S if span_s / steps[1] <= _MAX_LABELS), _GRID_STEPS_S[-1]
    )
    minor, major = (np.arange(0, span_s + 1e-6, every_s) for every_s in (minor_s, major_s))
    quality_y = QUALITY_HEIGHT * (1 - np.where(np.isnan(fetal), 0, quality))
    return Strip(
        start_s,
        end_s,
        fetal=line(x, bpm_to_y(fetal)),
        maternal=line(x, bpm_to_y(maternal)),
        baseline=line(x[::4], bpm_to_y(np.where(np.isnan(fetal), np.nan, baseline)[::4])),
        quality=line(np.r_[x[:1], x, x[-1:]], np.r_[QUALITY_HEIGHT, quality_y, QUALITY_HEIGHT]),
        lost=bands(np.isnan(fetal), step, STRIP_HEIGHT),
        minor_grid=_verticals(minor * per_s),
        major_grid=_verticals(major * per_s),
        labels=[(round(time_s * per_s, 1), clock(start_s + time_s)) for time_s in major.tolist()],
        marks=[
            (round((first_s - start_s) * per_s, 1), round((last_s - first_s) * per_s, 1), event)
            for event in events
            if (first_s := max(event.start_s, start_s)) < (last_s := min(event.end_s, end_s))
        ],
    )


def _averaged(trace: np.ndarray, group: int) -> np.ndarray:
    """Means of `group` points. One that is half lost or more is drawn as lost."""
    rows = np.pad(trace, (0, -len(trace) % group), constant_values=np.nan).reshape(-1, group)
    counts = np.isfinite(rows).sum(axis=1)
    return np.where(2 * counts > group, np.nansum(rows, axis=1) / np.maximum(counts, 1), np.nan)


def _verticals(x: np.ndarray) -> str:
    return "".join(f"M{round(10 * position)} 0v{10 * STRIP_HEIGHT}" for position in x.tolist())
