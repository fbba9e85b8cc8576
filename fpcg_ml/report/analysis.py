"""The self-contained page of one analysed recording."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from jinja2 import Environment, FileSystemLoader, StrictUndefined, Template

from fpcg_ml.report import audio, charts
from fpcg_ml.rhythm.ctg import CtgReading

_STRIP_S = 1200.0
_SINGLE_STRIP_S = 1500.0
_FULL_DETAIL_STRIPS = 3


@dataclass(frozen=True)
class Excerpt:
    """A few seconds of an abdominal channel and of the fetal signal, each (time,) at its own rate.

    `played` is a longer stretch of the fetal signal from the same start, at 1 kHz.
    """

    title: str
    start_s: float
    length_s: float
    raw: np.ndarray
    fetal: np.ndarray
    beats_s: np.ndarray
    quality: float
    played: np.ndarray


def render_report(
    summary: Mapping[str, Any],
    traces: charts.Traces,
    reading: CtgReading,
    excerpts: Sequence[Excerpt],
    average_beat: np.ndarray | None = None,
) -> str:
    """HTML with no script and no outside asset. `summary` is what summary.json holds."""
    duration_s = summary["duration_s"]
    whole = charts.strip(traces, reading.events, 0.0, duration_s, _points(duration_s))
    count = math.ceil(duration_s / _STRIP_S) if duration_s > _SINGLE_STRIP_S else 0
    points = 2400 if count <= _FULL_DETAIL_STRIPS else 1200
    return _template().render(
        summary=summary,
        reading=reading,
        whole=whole,
        mother_heard_percent=100 * float(np.isfinite(traces.maternal_bpm).mean()),
        strips=[
            charts.strip(traces, reading.events, row * _STRIP_S, _STRIP_S, points) for row in range(count)
        ],
        excerpts=excerpts,
        average_beat=average_beat,
        charts=charts,
        audio=audio,
    )


def _points(duration_s: float) -> int:
    return 4800 if duration_s <= _SINGLE_STRIP_S else 2 * charts.WIDTH


@cache
def _template() -> Template:
    environment = Environment(
        loader=FileSystemLoader(Path(__file__).parent / "templates"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["clock"] = charts.clock
    return environment.get_template("analysis.html")
