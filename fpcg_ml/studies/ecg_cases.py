"""Harder and emptier variants of ECG recordings: fewer leads, irregular rhythms, and no fetus."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from sklearn.decomposition import FastICA
from sklearn.exceptions import ConvergenceWarning

from fpcg_ml.catalog import instantiate
from fpcg_ml.metrics.alignment import condition
from fpcg_ml.recording import Layout, Recording, Truth
from fpcg_ml.rhythm.qrs.band import band_passed
from fpcg_ml.rhythm.qrs.network_inputs import BAND_HZ, bridged
from fpcg_ml.runtime.pipeline import Pipeline
from fpcg_ml.simulate.ecg import simulate_ecg
from fpcg_ml.simulate.rhythms import IRREGULAR_RHYTHMS, disturbed
from fpcg_ml.stages import RATE_HZ, Extractor, Output, Signals
from fpcg_ml.training.corpora.ecg_scenes import beat_train, cut_out, take_apart


def first_seconds(recording: Recording, seconds: float) -> Recording:
    """The start of a recording, with its fetal beats as the only truth."""
    beats_s = recording.truth.beats_s
    truth = (
        Truth()
        if beats_s is None
        else Truth(beats_s=beats_s[beats_s < seconds], labelled_s=recording.truth.labelled_s)
    )
    return replace(
        recording, signals=recording.signals[:, : round(seconds * recording.layout.fs)], truth=truth
    )


def with_leads(recording: Recording, rows: Sequence[int]) -> Recording:
    """The recording with these rows as its abdominal leads, and no chest lead."""
    return replace(recording, layout=replace(recording.layout, abdominal=tuple(rows), thoracic=()))


def without_fetus(recording: Recording, from_s: float = 0.0) -> Recording:
    """A labelled record at 1 kHz in which each fetal complex gives way to the noise halfway to the next."""
    beats_s = np.asarray(recording.truth.beats_s)
    beats = np.round(beats_s * RATE_HZ).astype(int)
    first = min(beats.searchsorted(from_s * RATE_HZ), len(beats) - 1)
    leads = cut_out(condition(recording, instantiate("sensor", "ecg")), beats[first:])
    truth = Truth(beats_s=beats_s[beats_s < from_s])
    return replace(recording, signals=leads, layout=_plain_layout(len(leads)), truth=truth)


def simulated_without_fetus(seed: int) -> dict[str, list[Recording]]:
    """Noise, and mothers alone at 60 to 160 bpm, on four leads and on one."""
    rng = np.random.default_rng(seed)
    white = rng.standard_normal((4, 60 * RATE_HZ))
    noises = [Recording(noise, _plain_layout(4)) for noise in (white, white.cumsum(axis=1), white**5)]
    mothers = [
        simulate_ecg(seed + bpm, snr_db=-75.0, noise_db=rng.uniform(-60, -35), maternal_bpm=bpm)
        for bpm in range(60, 161, 20)
    ]
    return {
        name: [
            with_leads(replace(each, truth=Truth()), each.layout.abdominal[:count])
            for each in recordings
            for count in (4, 1)
        ]
        for name, recordings in (("noise (simulated)", noises), ("mother alone (simulated)", mothers))
    }


def with_no_fetus(
    labelled: Sequence[Recording], chests: Sequence[Recording], seed: int
) -> dict[str, list[Recording]]:
    """Every kind of input that must show no fetal rate. `chests` are records with chest leads."""
    cut = [without_fetus(first_seconds(each, 60)) for each in labelled]
    return simulated_without_fetus(seed) | {
        "fetus cut out (mixed)": cut,
        "fetus cut out, one lead (mixed)": [
            with_leads(each, [row]) for each in cut for row in each.layout.abdominal
        ],
        "chest leads alone (real)": [
            with_leads(each, rows)
            for each in chests
            for rows in (each.layout.thoracic, each.layout.thoracic[:1])
        ],
    }


def irregular(labelled: Sequence[Recording], seed: int) -> dict[str, list[Recording]]:
    """Each record's first minute, with its own mean complex on each irregular rhythm, and on its own one."""
    rng = np.random.default_rng(seed)
    groups: dict[str, list[Recording]] = {kind: [] for kind in (*IRREGULAR_RHYTHMS, "regular")}
    for recording in labelled:
        parts = take_apart(first_seconds(recording, 60))
        for kind, group in groups.items():
            beats_s = parts.beats_s if kind == "regular" else disturbed(rng, parts.beats_s, kind, 0.2)
            fetus = beat_train(parts.complex, beats_s, np.ones((1, len(beats_s))), len(parts.valid))
            leads, truth = np.where(parts.valid, parts.mother + fetus, np.nan), Truth(beats_s=beats_s)
            group.append(replace(recording, signals=leads, layout=_plain_layout(len(leads)), truth=truth))
    return groups


@dataclass(frozen=True)
class _Mixture(Extractor):
    matrix: np.ndarray

    def start(self, empty: Signals) -> None:
        return None

    def process(self, state: None, chunk: Signals, final: bool = False) -> Signals:
        return chunk.with_abdominal(self.matrix @ chunk.abdominal)


def after_separation(pipeline: Pipeline, recording: Recording, each_alone: bool) -> Output:
    """The output with FastICA before the detector. It is fitted to the whole record, as no stream could.

    With `each_alone` the detector hears one source at a time, and the highest sum of qualities wins.
    """
    residual = condition(recording, pipeline.front_end, pipeline.extractors)
    frames = band_passed(bridged(residual.abdominal, residual.valid), BAND_HZ)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):  # noise has no best axes
        unmixing = FastICA(max_iter=60, random_state=0).fit(frames.T).components_
    outputs = (
        replace(pipeline, extractors=(*pipeline.extractors, _Mixture(matrix))).run(recording)
        for matrix in (unmixing[:, None] if each_alone else [unmixing])
    )
    return max(outputs, key=lambda output: output.beats.quality.sum())


def _plain_layout(leads: int) -> Layout:
    return Layout(RATE_HZ, tuple(f"lead{n + 1}" for n in range(leads)), tuple(range(leads)), sensor="ecg")
