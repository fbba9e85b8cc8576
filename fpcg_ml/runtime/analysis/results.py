"""What `analyze` keeps of a stream's outputs, and the figures of summary.json that follow from it."""

from array import array
from collections.abc import Callable
from dataclasses import asdict
from typing import Any

import numpy as np

from fpcg_ml.report.charts import Traces
from fpcg_ml.rhythm.breathing import BreathingMeter
from fpcg_ml.rhythm.ctg import CtgReading
from fpcg_ml.stages import Notice, Output

_MESSAGES_PER_CODE = 8
_POOR_COVERAGE_PERCENT = 50
# A tracker locks on to noise now and then. Under this share of the time, a rate is not summed up in a figure.
_LEAST_SHARE = 0.1


class Results:
    """All of a stream's outputs but its samples."""

    def __init__(self, is_mother_watched: bool) -> None:
        self.beats_s, self.fetal_bpm, self.quality, self.maternal_bpm = (array("d") for _ in range(4))
        self._is_mother_watched = is_mother_watched
        self._breathing = BreathingMeter()
        self._notices: dict[str, dict[str, dict[str, Any]]] = {}

    def push(self, output: Output) -> None:
        self.beats_s.extend(output.beats.time_s.tolist())
        self.fetal_bpm.extend(output.rates.bpm.tolist())
        self.quality.extend(output.rates.quality.tolist())
        self.maternal_bpm.extend(output.maternal_rates.bpm.tolist())
        self._breathing.push(output.signals)
        for notice in output.notices:
            self.note(notice)

    def note(self, notice: Notice) -> None:
        """Count repeats, so that a fault that lasts all night is one entry."""
        entries = self._notices.setdefault(notice.code, {})
        is_new = notice.message not in entries
        message = next(reversed(entries)) if is_new and len(entries) >= _MESSAGES_PER_CODE else notice.message
        time_s = None if np.isnan(notice.time_s) else round(float(notice.time_s), 2)
        first = {"code": notice.code, "message": message, "time_s": time_s, "count": 0}
        entries.setdefault(message, first)["count"] += 1

    def traces(self, reading: CtgReading) -> Traces:
        fetal_bpm = np.asarray(self.fetal_bpm)
        maternal_bpm = np.asarray(self.maternal_bpm) if self.maternal_bpm else np.full(len(fetal_bpm), np.nan)
        return Traces(fetal_bpm, np.asarray(self.quality), maternal_bpm, reading.baseline_trace_bpm)

    def summary(self, reading: CtgReading, t_qrs: float | None) -> dict[str, Any]:
        traces = self.traces(reading)
        is_shown, is_heard = _supported(traces.fetal_bpm), _supported(traces.maternal_bpm)
        coverage = 100 - reading.signal_loss_percent
        notices = [entry for entries in self._notices.values() for entry in entries.values()]
        return _rounded(
            {
                "beats": len(self.beats_s),
                "coverage": coverage,
                "median_fhr_bpm": _over(np.median, traces.fetal_bpm[is_shown]),
                "mean_fhr_bpm": _over(np.mean, traces.fetal_bpm[is_shown]),
                "mean_quality": _over(np.mean, traces.quality[is_shown]),
                "maternal_bpm": _over(np.median, traces.maternal_bpm[is_heard]),
                # A chest channel in which her heart is not found checks nothing.
                "mother_checked": self._is_mother_watched and bool(is_heard.any()),
                "breathing_per_min": self._breathing.per_min,
                "t_qrs": t_qrs if is_shown.any() else None,
                "ctg": {key: value for key, value in asdict(reading).items() if key != "baseline_trace_bpm"},
                "notices": _coverage_notices(coverage) + notices,
            }
        )


def _coverage_notices(coverage: float) -> list[dict[str, Any]]:
    if coverage >= _POOR_COVERAGE_PERCENT:
        return []
    code, message = "no_fetal_rate", "No steady fetal rate was found. Check --sensor and the channel roles."
    if coverage >= 100 * _LEAST_SHARE:
        code = "mostly_lost"
        message = f"The signal is lost {100 - coverage:.0f} % of the time: the figures cover only the rest."
    return [{"code": code, "message": message, "time_s": None, "count": 1}]


def _supported(bpm: np.ndarray) -> np.ndarray:
    """(points,): where a trace is known, or nowhere if it is known too seldom."""
    is_known = np.isfinite(bpm)
    return is_known & (is_known.mean() >= _LEAST_SHARE)


def _over(statistic: Callable[[np.ndarray], float], values: np.ndarray) -> float | None:
    return float(statistic(values)) if len(values) else None


def _rounded(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _rounded(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_rounded(item) for item in value]
    return round(float(value), 3) if isinstance(value, float) else value
