"""The page of a run: every record, worst first, and a close look at the worst few."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from fpcg_ml.metrics.alignment import clean_fetal, condition
from fpcg_ml.metrics.directions import HEADINGS
from fpcg_ml.metrics.matching import sort_beats
from fpcg_ml.metrics.scoring import RecordScore, summarize
from fpcg_ml.recording import Recording, Truth
from fpcg_ml.report import run_plots
from fpcg_ml.report.audio import audio_uri
from fpcg_ml.report.pages import png_bytes, png_uri, render_page
from fpcg_ml.report.run_plots import CloseLook
from fpcg_ml.rhythm.qrs.leads import best_lead
from fpcg_ml.stages import RATE_HZ, FrontEnd, Output

_CLOSE_LOOKS = 4
_HEARD_S = 15
_RIGHT_RATE_BPM = 10.0
_COLUMNS = ("f1", "false_rate", "sensitivity", "ppv", "fhr_mae", "coverage", "sdr", "snr_in", "snr_out")


@dataclass(frozen=True)
class _Row:
    merit: tuple[bool, float, float]
    score: RecordScore
    metrics: dict[str, float]
    warnings: str


class RunPage:
    """Collects scored records, and holds the signals of the worst few only.

    Args:
        name: The run's name.
        front_end: The pipeline's, which gives the signal before the model.
        tolerance_s: Of a beat match.
        audio: False leaves the sound out of the page.
    """

    def __init__(self, name: str, front_end: FrontEnd, tolerance_s: float = 0.05, audio: bool = True) -> None:
        self._name, self._front_end, self._tolerance_s, self._audio = name, front_end, tolerance_s, audio
        self._rows: list[_Row] = []
        self._worst: list[tuple[_Row, Recording, Output]] = []
        self._credits: set[str] = set()

    def add(self, recording: Recording, output: Output, score: RecordScore) -> None:
        metrics = score.metrics
        warnings = " ".join(sorted({notice.code for notice in output.notices}))
        row = _Row(_merit(recording, output, score, metrics), score, metrics, warnings)
        self._rows.append(row)
        candidates = [*self._worst, (row, recording, output)]
        self._worst = sorted(candidates, key=lambda kept: kept[0].merit)[:_CLOSE_LOOKS]
        if credit := recording.meta.get("credit"):
            self._credits.add(str(credit))

    def files(self) -> dict[str, str | bytes]:
        """Artifacts by name: report.html, and plots of the worst record and of all rates."""
        if not self._rows:
            return {}
        rows = sorted(self._rows, key=lambda row: row.merit)
        scores = [row.score for row in rows]
        overall, looks = summarize(scores), []
        plots: dict[str, bytes] = {}
        for row, recording, output in self._worst:
            look = self._look_at(recording, output, row.score)
            image = png_bytes(run_plots.record_figure(look))
            if not plots:
                plots = {"signals": image, "spectra": png_bytes(run_plots.spectra_figure(look))}
            looks.append({"row": row, "image": png_uri(image)} | self._sounds(look))
        plots["fhr"] = png_bytes(run_plots.traces_figure(scores[:_CLOSE_LOOKS]))
        if "ba_bias" in overall:
            plots["bland_altman"] = png_bytes(run_plots.bland_altman_figure(scores, overall))
        own = [name for name in overall if HEADINGS.get(name, name) == name]
        page = render_page(
            "run.html",
            name=self._name,
            columns={name: HEADINGS.get(name, name) for name in (*_COLUMNS, *own) if name in overall},
            overall=overall,
            rows=rows,
            looks=looks,
            tolerance_ms=1000 * self._tolerance_s,
            right_rate_bpm=_RIGHT_RATE_BPM,
            credits=sorted(self._credits),
        )
        return {"report.html": page} | {f"plots/{stem}.png": image for stem, image in plots.items()}

    def _look_at(self, recording: Recording, output: Output, score: RecordScore) -> CloseLook:
        mixture = condition(recording, self._front_end)
        lead = best_lead(output) if recording.layout.sensor == "ecg" else 0
        return CloseLook(
            recording,
            score,
            sort_beats(recording.truth if score.beats else Truth(), output.beats.time_s, self._tolerance_s),
            mixture.abdominal[lead],
            output.signals.abdominal[lead],
            None if lead else clean_fetal(recording, self._front_end, mixture),
            mixture.thoracic[0] if len(mixture.thoracic) else None,
        )

    def _sounds(self, look: CloseLook) -> dict[str, Any]:
        start = max(0, min(round((look.start_s - 4) * RATE_HZ), len(look.before) - _HEARD_S * RATE_HZ))
        signals = {"Before the model": look.before, "After the model": look.after}
        is_heard = self._audio and look.recording.layout.sensor != "ecg"
        sounds = {
            title: audio_uri(signal[start : start + _HEARD_S * RATE_HZ])
            for title, signal in signals.items()
            if is_heard and signal.any()
        }
        return {"sounds": sounds, "heard_from_s": start / RATE_HZ}


def _merit(
    recording: Recording, output: Output, score: RecordScore, metrics: dict[str, float]
) -> tuple[bool, float, float]:
    """Lower is worse: the percentage that is right, then the SDR. Records with no truth come last."""
    beats_s, rates, sdr = recording.truth.beats_s, score.rates, metrics.get("sdr", math.inf)
    if "f1" in metrics:
        return False, metrics["f1"], sdr
    if beats_s is not None and not len(beats_s) and len(output.rates.bpm):
        return False, 100 * float(np.isnan(output.rates.bpm).mean()), sdr
    if np.isfinite(rates.reference_bpm).any():
        is_right = np.abs(rates.reference_bpm - rates.estimate_bpm) <= _RIGHT_RATE_BPM
        return False, 100 * float(is_right.mean()), sdr
    return (False, 100.0, sdr) if "sdr" in metrics else (True, metrics.get("coverage", 0.0), sdr)
