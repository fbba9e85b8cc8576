"""A recording to a folder of results. Samples stream through; only the beats and the 4 Hz traces are kept."""

import json
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fpcg_ml import __version__
from fpcg_ml.formats import Input
from fpcg_ml.report.analysis import Excerpt, render_report
from fpcg_ml.rhythm.ctg import read_ctg
from fpcg_ml.runtime.analysis import folder as files
from fpcg_ml.runtime.analysis.fetal_signal import FetalSignal
from fpcg_ml.runtime.analysis.input_watch import EXCERPT_S, InputWatch, check_length
from fpcg_ml.runtime.analysis.results import Results
from fpcg_ml.runtime.analysis.tables import write_beats, write_label_track, write_rates
from fpcg_ml.runtime.analysis.wav import read_stretch
from fpcg_ml.runtime.pipeline import Output, Pipeline, PipelineStream, build_pipeline, default_model
from fpcg_ml.stages import RATE_HZ, TRACE_HZ

_LONGEST_PUSH_S, _SHARED_PUSH_S = 60, 15
_PLAYED_S = 15


@dataclass(frozen=True)
class Analysis:
    """The result of `analyze`.

    Attributes:
        folder: The folder that holds the result files.
        summary: What summary.json holds. docs/analyze.md lists the keys.
    """

    folder: Path
    summary: dict[str, Any]


def analyze(
    source: Input,
    out_dir: str | Path,
    pipeline: Pipeline | None = None,
    model: str | None = None,
    progress: Callable[[float], object] | None = None,
    *,
    offline: bool = False,
    lead: str | None = None,
    two_threads: bool = False,
) -> Analysis:
    """Write a recording's fetal signal, beats, rate trace, summary and report to a folder.

    Args:
        source: The recording, from `open_input`. It is read in chunks, so it may be of any length to 48 h.
        out_dir: The results go to a folder in it that is named after the file.
        pipeline: The stages to run. By default they are built from `model`.
        model: A method such as `"rls"`, or a chain such as `"rls+svr"`. By default it is the best shipped one
            for the channels. Beside `pipeline`, it only names that pipeline in the summary.
        progress: Called now and then with the seconds of signal read so far.
        offline: Let the stages use the whole record, where a live stream gives them 3 s of the future.
        lead: The name of the abdominal ECG lead for fetal.wav, the report and T/QRS. By default it is the
            lead that shows the fetus best.
        two_threads: Share the work on sound between two cores, for the same results.

    Returns:
        The folder and the summary.

    Raises:
        FpcgError: The recording cannot be analysed. Nothing was written.

    Example:
        ```python
        result = analyze(open_input("recording.wav"), "results", offline=True)
        print(result.folder, result.summary["median_fhr_bpm"])
        ```
    """
    layout = source.layout
    if source.samples is not None:
        check_length(source.samples / layout.fs)
    if pipeline is None:
        model = model or default_model(layout)
        pipeline = build_pipeline(layout, model, offline=offline)
    if offline:
        pipeline = pipeline.offline()
    stream = pipeline.start(layout)
    watch, results = InputWatch(layout), Results(stream.mother_checked)
    with files.staging_folder(Path(out_dir)) as staging:
        with closing(FetalSignal(staging / files.FETAL, layout, lead)) as fetal:
            for output in _outputs(source, stream, watch, two_threads):
                fetal.push(output)
                results.push(output)
                if progress:
                    progress(watch.duration_s)
        for notice in watch.finish():
            results.note(notice)
        kept, reading = fetal.keep_one(), read_ctg(np.asarray(results.fetal_bpm))
        labels = staging / files.labels_name(source.path)
        write_label_track(labels, results.beats_s, "R" if layout.sensor == "ecg" else "S1")
        write_beats(staging / files.BEATS, results.beats_s)
        write_rates(staging / files.RATES, results.fetal_bpm, results.quality)
        summary = {
            **_describe(source, pipeline, model, watch.duration_s),
            "lead": kept.name,
            "label_track": files.fingerprint(labels),
            **results.summary(reading, kept.t_qrs),
        }
        excerpts = _excerpts(watch.excerpts_of(kept.row), results, staging / files.FETAL)
        page = render_report(summary, results.traces(reading), reading, excerpts, kept.average_beat)
        # A file's name need not be valid Unicode.
        (staging / files.REPORT).write_text(page, encoding="utf-8", errors="replace")
        (staging / files.SUMMARY).write_text(json.dumps(summary, indent=2, allow_nan=False) + "\n", "ascii")
        return Analysis(files.publish(staging, Path(out_dir), source.path), summary)


def _outputs(source: Input, stream: PipelineStream, watch: InputWatch, two_threads: bool) -> Iterator[Output]:
    # The ECG stages would wait for each other's Python code.
    if two_threads and source.layout.sensor != "ecg":
        yield from stream._push_on_two_threads(_pieces(source, watch, _SHARED_PUSH_S))
    else:
        yield from map(stream.push, _pieces(source, watch, _LONGEST_PUSH_S))
    yield stream.finish()


def _pieces(source: Input, watch: InputWatch, longest_s: float) -> Iterator[np.ndarray]:
    step = round(longest_s * source.layout.fs)
    for chunk in source.chunks():
        for start in range(0, chunk.shape[1], step):
            watch.push(raw := chunk[:, start : start + step])
            yield raw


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
        "mode": "offline" if pipeline.is_offline else "streaming",
        "stages": [type(stage).__name__ for stage in stages],
        "fetal_wav_hz": RATE_HZ,
    }


def _excerpts(raw: dict[int, np.ndarray], results: Results, fetal_path: Path) -> list[Excerpt]:
    """The best, a typical and the worst of the kept stretches, so that the page does not flatter."""
    quality = np.where(np.isnan(results.fetal_bpm), 0.0, results.quality)
    beats_s = np.asarray(results.beats_s)
    # Filters and trackers settle during the first stretch, and a gap shows nothing.
    starts_s = [start_s for start_s, samples in raw.items() if start_s and np.isfinite(samples).all()] or [0]
    ranked = sorted((float(quality[s * TRACE_HZ : (s + EXCERPT_S) * TRACE_HZ].mean()), s) for s in starts_s)
    chosen = {ranked[len(ranked) // 2]: "A typical stretch"}
    chosen.setdefault(ranked[-1], "One of the best")
    chosen.setdefault(ranked[0], "One of the worst")
    excerpts = []
    for (mean_quality, start_s), title in chosen.items():
        played = read_stretch(fetal_path, start_s, _PLAYED_S)
        inside = beats_s[(beats_s >= start_s) & (beats_s < start_s + EXCERPT_S)]
        drawn = played[: EXCERPT_S * RATE_HZ]
        excerpts.append(Excerpt(title, start_s, EXCERPT_S, raw[start_s], drawn, inside, mean_quality, played))
    return excerpts
