"""Harder and emptier variants of ECG recordings: fewer leads, and no fetus."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fpcg_ml.catalog import instantiate
from fpcg_ml.extractors.template import TemplateSubtraction
from fpcg_ml.metrics.alignment import condition
from fpcg_ml.recording import Layout, Recording, Truth
from fpcg_ml.simulate.ecg import simulate_ecg
from fpcg_ml.stages import RATE_HZ

_CUT_REACH = 70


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
    front_end = instantiate("sensor", "ecg")
    leads = condition(recording, front_end).abdominal
    residual = condition(recording, front_end, [TemplateSubtraction()]).abdominal
    beats_s = np.asarray(recording.truth.beats_s)
    beats, offsets = np.round(beats_s * RATE_HZ).astype(int), np.arange(-_CUT_REACH, _CUT_REACH + 1)
    taper = np.sin(np.pi / 2 * np.minimum(1, (_CUT_REACH - np.abs(offsets)) / 30)) ** 2
    for beat, interval in zip(beats[:-1], np.diff(beats), strict=True):
        if beat >= max(_CUT_REACH, from_s * RATE_HZ):
            here, between = residual[:, beat + offsets], residual[:, beat + interval // 2 + offsets]
            leads[:, beat + offsets] += taper * (
                between - here - (between - here)[:, [0, -1]].mean(1)[:, None]
            )
    truth = Truth(beats_s=beats_s[beats_s < from_s])
    return replace(
        recording, signals=leads[:, : beats[-1] - _CUT_REACH], layout=_plain_layout(len(leads)), truth=truth
    )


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


def _plain_layout(leads: int) -> Layout:
    return Layout(RATE_HZ, tuple(f"lead{n + 1}" for n in range(leads)), tuple(range(leads)), sensor="ecg")
