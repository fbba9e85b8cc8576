"""A recording to a folder of results. Samples stream through; only the beats and the 4 Hz traces are kept."""

import json
from array import array
from collections.abc import Callable
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fpcg_ml import __version__
from fpcg_ml.formats import Input
from fpcg_ml.report.analysis import Excerpt, render_report
from fpcg_ml.report.charts import Traces
from fpcg_ml.rhythm.breathing import BreathingMeter
from fpcg_ml.rhythm.ctg import CtgReading, read_ctg
from fpcg_ml.runtime import analysis_folder as files
from fpcg_ml.runtime.analysis_input import EXCERPT_S, InputWatch, check_length
from fpcg_ml.runtime.analysis_wav import appending_wav, read_stretch
from fpcg_ml.runtime.pipeline import Output, Pipeline, build_pipeline, default_model
from fpcg_ml.stages import RATE_HZ, TRACE_HZ, Notice

_LONGEST_PUSH_S = 60
_MESSAGES_PER_CODE = 8
_POOR_COVERAGE_PERCENT = 50
# A tracker locks on to noise now and then. Under this share of the time, a rate is not summed up in a figure.
_LEAST_SHARE = 0.1


@dataclass(frozen=True)
class Analysis:
    """Where the results are, and what summary.json holds."""

    folder: Path
    summary: dict[str, Any]


def analyze(
    source: Input,
    out_dir: str | Path,
    pipeline: Pipeline | None = None,
    model: str | None = None,
    progress: Callable[[float], object] | None = None,
) -> Analysis:
    """Write the results of `source` to `out_dir`/<file stem>/, or write nothing and raise FpcgError.

    `model` names the pipeline in the summary; without `pipeline`, it is built from that name. `progress` is
    called with the seconds of signal read so far.
    """
    layout = source.layout
    if source.samples is not None:
        check_length(source.samples / layout.fs)
    if pipeline is None:
        model = model or default_model(layout)
        pipeline = build_pipeline(layout, model)
    watch, results = InputWatch(layout), _Results(is_ecg=layout.sensor == "ecg")
    with files.staging_folder(Path(out_dir)) as staging:
        _stream(source, pipeline, watch, results, staging / files.FETAL, progress)
        for notice in watch.finish():
            results.note(notice)
        reading = read_ctg(np.asarray(results.fetal_bpm))
        summary = _describe(source, pipeline, model, watch.duration_s) | results.summary(reading)
        _write_tables(staging, results)
        excerpts = _excerpts(watch, results, staging / files.FETAL)
        page = render_report(summary, results.traces(reading), reading, excerpts, results.average_beat)
        # A file's name need not be valid Unicode.
        (staging / files.REPORT).write_text(page, encoding="utf-8", errors="replace")
        (staging / files.SUMMARY).write_text(json.dumps(summary, indent=2, allow_nan=False) + "\n", "ascii")
        return Analysis(files.publish(staging, source.path), summary)


class _Results:
    """All of a stream's outputs but its samples."""

    def __init__(self, is_ecg: bool) -> None:
        self.beats_s, self.fetal_bpm, self.quality, self.maternal_bpm = (array("d") for _ in range(4))
        self.average_beat: np.ndarray | None = None
        self._breathing = BreathingMeter()
        self._t_qrs = None
        if is_ecg:
            from fpcg_ml.rhythm.t_qrs import TQrsMeter  # its imports would slow every start

            self._t_qrs = TQrsMeter()
        self._t_qrs_ratios: list[float] = []
        self._notices: dict[str, dict[str, dict[str, Any]]] = {}

    def push(self, output: Output) -> None:
        self.beats_s.extend(output.beats.time_s.tolist())
        self.fetal_bpm.extend(output.rates.bpm.tolist())
        self.quality.extend(output.rates.quality.tolist())
        self.maternal_bpm.extend(output.maternal_rates.bpm.tolist())
        self._breathing.push(output.signals)
        for reading in self._t_qrs.push(output) if self._t_qrs else ():
            self._t_qrs_ratios.append(reading.ratio)
            self.average_beat = reading.beat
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

    def summary(self, reading: CtgReading) -> dict[str, Any]:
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
                "breathing_per_min": self._breathing.per_min,
                "t_qrs": _over(np.median, np.array(self._t_qrs_ratios)) if is_shown.any() else None,
                "ctg": {key: value for key, value in asdict(reading).items() if key != "baseline_trace_bpm"},
                "notices": _coverage_notices(coverage) + notices,
            }
        )


def _stream(
    source: Input,
    pipeline: Pipeline,
    watch: InputWatch,
    results: _Results,
    fetal_path: Path,
    progress: Callable[[float], object] | None,
) -> None:
    stream, step = pipeline.start(source.layout), round(_LONGEST_PUSH_S * source.layout.fs)
    with appending_wav(fetal_path) as append:

        def take(output: Output) -> None:
            append(np.where(output.signals.valid, output.fetal, 0.0))
            results.push(output)

        for chunk in source.chunks():
            for start in range(0, chunk.shape[1], step):
                raw = chunk[:, start : start + step]
                watch.push(raw)
                take(stream.push(raw))
                if progress:
                    progress(watch.duration_s)
        take(stream.finish())


def _describe(source: Input, pipeline: Pipeline, model: str | None, duration_s: float) -> dict[str, Any]:
    layout = source.layout
    stages = (pipeline.front_end, *pipeline.extractors, pipeline.detector, pipeline.rate)
    return {
        "written_by": f"fpcg-ml {__version__}",
        "name": source.path.name,
        "file": str(source.path.resolve()),
        "format": source.format,
        "sensor": layout.sensor,
        "fs": float(layout.fs),
        "duration_s": round(duration_s, 3),
        "abdominal": [layout.names[row] for row in layout.abdominal],
        "thoracic": [layout.names[row] for row in layout.thoracic],
        "notes": list(dict.fromkeys(source.notes)),
        "model": model or "custom",
        "stages": [type(stage).__name__ for stage in stages],
        "fetal_wav_hz": RATE_HZ,
    }


def _coverage_notices(coverage: float) -> list[dict[str, Any]]:
    if coverage >= _POOR_COVERAGE_PERCENT:
        return []
    code, message = "no_fetal_rate", "No steady fetal rate was found. Check --sensor and the channel roles."
    if coverage >= 100 * _LEAST_SHARE:
        code = "mostly_lost"
        message = f"The signal is lost {100 - coverage:.0f} % of the time: the figures cover only the rest."
    return [{"code": code, "message": message, "time_s": None, "count": 1}]


def _write_tables(folder: Path, results: _Results) -> None:
    with (folder / files.BEATS).open("w", encoding="ascii", newline="") as table:
        table.write("time_s\n")
        table.writelines(f"{time_s:.4f}\n" for time_s in results.beats_s)
    with (folder / files.RATES).open("w", encoding="ascii", newline="") as table:
        table.write("time_s,fhr_bpm,quality\n")
        table.writelines(
            f"{point / TRACE_HZ:.2f},{bpm:.2f},{quality:.3f}\n".replace(",nan,", ",,")
            for point, (bpm, quality) in enumerate(zip(results.fetal_bpm, results.quality, strict=True))
        )


def _excerpts(watch: InputWatch, results: _Results, fetal_path: Path) -> list[Excerpt]:
    """The best, a typical and the worst of the kept stretches, so that the page does not flatter."""
    quality = np.where(np.isnan(results.fetal_bpm), 0.0, results.quality)
    beats_s = np.asarray(results.beats_s)
    # Filters and trackers settle during the first stretch, and a gap shows nothing.
    starts_s = [start_s for start_s, raw in watch.excerpts.items() if start_s and np.isfinite(raw).all()] or [
        0
    ]
    ranked = sorted((float(quality[s * TRACE_HZ : (s + EXCERPT_S) * TRACE_HZ].mean()), s) for s in starts_s)
    chosen = {ranked[len(ranked) // 2]: "A typical stretch"}
    chosen.setdefault(ranked[-1], "One of the best")
    chosen.setdefault(ranked[0], "One of the worst")
    excerpts = []
    for (mean_quality, start_s), title in chosen.items():
        fetal = read_stretch(fetal_path, start_s, EXCERPT_S)
        inside = beats_s[(beats_s >= start_s) & (beats_s < start_s + EXCERPT_S)]
        excerpts.append(
            Excerpt(title, start_s, EXCERPT_S, watch.excerpts[start_s], fetal, inside, mean_quality)
        )
    return excerpts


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
