"""Real fetal and real maternal heart sounds, mixed through simulated body paths.

The fetal sounds are from fpcgdb (Ruffo, Cesarelli, Romano and Bifulco), the maternal ones from sufhsdb
(Sameni and Samieinasab), both on PhysioNet. The truth is the fetal recording as it is, with its own noise.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path

import numpy as np
from scipy.signal import butter, resample_poly, sosfiltfilt

from fpcg_ml.datasets.public import DATASETS, dataset_files, load_dataset
from fpcg_ml.errors import FpcgError
from fpcg_ml.recording import Recording, Truth
from fpcg_ml.simulate import noise
from fpcg_ml.simulate.body import through_body
from fpcg_ml.simulate.hard_body import hard_scene, hardness_of
from fpcg_ml.simulate.sensors import Scene, capture, sensor_rate
from fpcg_ml.stages import RATE_HZ

_CREDIT = f"Fetal sounds: {DATASETS['fpcgdb'].credit}. Maternal sounds: {DATASETS['sufhsdb'].credit}."
_FADE_S = 0.03
ALL_CLIPS = 26
"""The women of fpcgdb."""


@dataclass(frozen=True)
class Donor:
    """One woman's `sound` (samples,) at 1 kHz, and the model-labelled S1 times of a stretch of it, if any."""

    subject: str
    sound: np.ndarray
    beats_s: np.ndarray | None = None


def remix(
    seed: int,
    fetus: Donor,
    mother: Donor,
    duration_s: float = 60.0,
    snr_db: float = -10.0,
    path_change: bool = False,
    sensor: str = "acoustic",
    *,
    labelled: bool = True,
    loose_sensor: bool = False,
    body: str = "linear",
    hardness: float | None = None,
) -> Recording:
    """Mix two donors at exactly `snr_db`. A sound shorter than `duration_s` is looped.

    With `labelled`, the fetal excerpt is centred on the donor's labels; otherwise it starts anywhere. With
    `path_change`, the body path changes once, between 30 % and 70 % of the way. `simulate_pcg` explains
    `sensor`, `body` and `hardness`.
    """
    if not 2 <= duration_s <= 3600 or not abs(snr_db) <= 100:
        raise FpcgError("A remix must last 2 to 3,600 s, at an SNR between -100 and 100 dB.")
    fs = sensor_rate(sensor)
    excerpts, path, room, device, tissue = np.random.default_rng(seed).spawn(5)
    hardness = hardness_of(tissue, body, hardness)
    samples = round(duration_s * RATE_HZ)
    fetal, beats_s = fetal_excerpt(excerpts, fetus, samples, labelled)
    chest = _looped(mother.sound, int(excerpts.integers(len(mother.sound))), samples)
    fetal, chest = (noise.unit_rms(resampled(sound, RATE_HZ, fs)) for sound in (fetal, chest))

    breathing_per_min = path.uniform(12, 22)
    breath = noise.breathing(path, len(fetal), fs, breathing_per_min)
    move_s = path.uniform(0.3, 0.7) * duration_s
    moves_s = [move_s] if path_change else []
    maternal = through_body(path, chest, fs, breath, moves_s)
    hiss = 10 ** (-max(room.uniform(22, 40), snr_db + 3) / 20) * room.standard_normal(len(fetal))
    maternal *= noise.gain_for_snr(fetal, maternal, hiss, snr_db)
    chest += 10 ** (-room.uniform(35, 55) / 20) * room.standard_normal(len(fetal))
    scene = Scene(fs, fetal, maternal, hiss, chest, breath)
    if hardness is not None:
        scene = hard_scene(tissue, scene, snr_db, sensor, hardness, moves_s)
    captured = capture(device, scene, sensor, loose_sensor)

    truth = Truth(
        fetal=captured.fetal,
        beats_s=beats_s,
        labelled_s=None if beats_s is None else (float(beats_s[0]), float(beats_s[-1])),
        breathing_per_min=None if sensor == "acoustic" else breathing_per_min,
    )
    meta = {
        "origin": "mixed",
        "seed": int(seed),
        "snr_db": float(snr_db),
        "moves_s": moves_s,
        "other_subjects": [mother.subject],
        "credit": _CREDIT,
    } | ({} if hardness is None else {"hardness": hardness})
    return Recording(captured.signals, captured.layout, f"remix_{seed}", fetus.subject, truth, meta)


def pair_donors(fetuses: Sequence[Donor], mothers: Sequence[Donor]) -> list[tuple[Donor, list[Donor]]]:
    """Deal the mothers out, so that no two fetal donors share one and a split by fetus separates both."""
    if len(mothers) < len(fetuses):
        raise FpcgError(
            f"{len(fetuses)} fetal donors each need a maternal donor of their own, and there are "
            f"{len(mothers)}. Use fewer clips, or add m*.wav files from sufhsdb."
        )
    return [(fetus, list(mothers[index :: len(fetuses)])) for index, fetus in enumerate(fetuses)]


def named_donors(donors: Sequence[Donor], names: Sequence[str | int]) -> list[Donor]:
    """The donors of these women, in this order. A name is a subject without its set: `p06`, or 27."""
    by_name = {donor.subject.rpartition("/")[2]: donor for donor in donors}
    if isinstance(names, str | int) or not len(names) or any(str(name) not in by_name for name in names):
        raise FpcgError(f"Cannot find the donors {names}. Give a list of these: {', '.join(by_name)}.")
    return [by_name[str(name)] for name in names]


def fetal_donor_files(root: str | Path | None = None) -> list[Path]:
    """The files that the fetal donors come from, labels included."""
    fetal = dataset_files("fpcgdb", root)
    labels = [
        path for folder in sorted({path.parent for path in fetal}) for path in sorted(folder.glob("*.csv"))
    ]
    return [*fetal, *labels]


def donor_files(root: str | Path | None = None, stethoscopes: bool = False) -> list[Path]:
    """The files that the fetal and the maternal donors come from, and the `stethoscopes` if asked."""
    sufhsdb = [path for path in dataset_files("sufhsdb", root) if stethoscopes or path.stem[0] == "m"]
    return [*fetal_donor_files(root), *sufhsdb]


def fetal_donors(root: str | Path | None = None, clips: int = 0) -> list[Donor]:
    """The women of fpcgdb: those with whole records, then the first `clips` of those with 10 s clips."""
    recordings = load_dataset("fpcgdb", root, clips=clips > 0)
    whole = [recording for recording in recordings if not recording.meta["clip"]]
    short = [recording for recording in recordings if recording.meta["clip"]]
    return [_donor(recording, recording.truth.beats_s) for recording in whole + short[: clips or None]]


def maternal_donors(root: str | Path | None = None) -> list[Donor]:
    """The mothers' hearts of sufhsdb, one recording a woman."""
    women = {recording.subject: recording for recording in load_dataset("sufhsdb", root, hearts="maternal")}
    return [_donor(recording) for recording in women.values()]


def stethoscope_donors(root: str | Path | None = None) -> list[Donor]:
    """The abdominal recordings of sufhsdb, one a woman. Much of their sound is handling noise."""
    women = {recording.subject: recording for recording in load_dataset("sufhsdb", root, hearts="fetal")}
    return [_donor(recording) for recording in women.values()]


def _donor(recording: Recording, beats_s: np.ndarray | None = None) -> Donor:
    """At 1 kHz, and without the offset and drift that no front end passes."""
    sound = np.nan_to_num(recording.signals[0] - np.nanmean(recording.signals[0]))
    sound = resampled(sound, recording.layout.fs, RATE_HZ)
    highpass = butter(2, 5.0, "highpass", fs=RATE_HZ, output="sos")
    return Donor(recording.subject, sosfiltfilt(highpass, sound), beats_s)


def resampled(sound: np.ndarray, fs: float, new_fs: float) -> np.ndarray:
    """`sound` (..., samples) at `new_fs`."""
    ratio = Fraction(round(new_fs), round(fs))
    return resample_poly(sound, ratio.numerator, ratio.denominator, axis=-1)


def fetal_excerpt(
    rng: np.random.Generator, fetus: Donor, samples: int, labelled: bool
) -> tuple[np.ndarray, np.ndarray | None]:
    """`samples` of a donor's sound, and the S1 times in them. `labelled` keeps to the labelled stretch."""
    last_start = len(fetus.sound) - samples
    start = int(rng.integers(max(last_start, 0) + 1))
    if not labelled or fetus.beats_s is None:
        return _looped(fetus.sound, start, samples), None
    first, last = fetus.beats_s[[0, -1]] * RATE_HZ
    # An excerpt shorter than the labels may lie anywhere inside them.
    slack = max(0.0, last - first - samples)
    start = round((first + last - samples + slack * rng.uniform(-1, 1)) / 2)
    start = max(0, min(start, last_start))
    beats_s = fetus.beats_s - start / RATE_HZ
    beats_s = beats_s[(beats_s >= 0) & (beats_s < samples / RATE_HZ)]
    return _looped(fetus.sound, start, samples), beats_s if len(beats_s) else None


def _looped(sound: np.ndarray, start: int, samples: int) -> np.ndarray:
    """`samples` from `start` on, going round without a click."""
    position = (start + np.arange(samples)) % len(sound)
    to_edge = np.minimum(position, len(sound) - 1 - position)
    return sound[position] * np.minimum(1, to_edge / (_FADE_S * RATE_HZ))
