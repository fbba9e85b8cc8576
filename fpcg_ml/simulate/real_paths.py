"""A real fetus, mixed into one real adult heart that several sensors heard at once.

The adult's ways to the sensors are real, and so is each sensor's noise. Only the fetus's way across an array
is simulated.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import soundfile

from fpcg_ml.datasets.public import DATASETS, data_root
from fpcg_ml.errors import FpcgError
from fpcg_ml.recording import Layout, Recording, Truth
from fpcg_ml.simulate.body import across_array
from fpcg_ml.simulate.noise import band_rms
from fpcg_ml.simulate.remix import Donor, fetal_excerpt, resampled
from fpcg_ml.stages import RATE_HZ

_FOLDER = "chest_array"
_SHORTEST_S = 6


@dataclass(frozen=True)
class ChestArray:
    """One adult's `sounds` (sensors, samples) at 1 kHz, each with unit RMS in the heart sounds' band."""

    name: str
    sounds: np.ndarray


def chest_array_files(root: str | Path | None = None, names: Sequence[str] | None = None) -> list[Path]:
    """The WAV files of `root`/chest_array. Without `names`, all but `gated`, which is zero between sounds."""
    folder = (data_root() if root is None else Path(root).expanduser()) / _FOLDER
    files = {path.stem: path for path in sorted(folder.glob("*.wav"))}
    raw = [name for name in files if not name.startswith("gated")]
    if not (files if names else raw):
        raise FpcgError(
            f"No WAV files in {folder}. Put recordings of one adult heart there, with a channel for each "
            "sensor (docs/simulator.md), or point data.root or FPCG_DATA at the folder above them."
        )
    if isinstance(names, str | int) or any(str(name) not in files for name in names or ()):
        raise FpcgError(f"Cannot find the hearts {names}. Give a list of these: {', '.join(files)}.")
    return [files[str(name)] for name in names or raw]


def read_chest_array(path: Path) -> ChestArray:
    """A file with a channel for each sensor. Flat channels are left out."""
    try:
        samples, fs = soundfile.read(path, always_2d=True)
    except soundfile.LibsndfileError as error:
        raise FpcgError(f"Cannot read {path} as WAV. Leave it out with data.hearts.") from error
    live = [row - row.mean() for row in np.nan_to_num(samples.T) if (row != row[:1]).any()]
    if len(live) < 2 or len(samples) < _SHORTEST_S * fs:
        raise FpcgError(
            f"{path} has {len(live)} live channels and {len(samples) / fs:.1f} s. A real path needs two "
            f"channels and {_SHORTEST_S} s. Leave the file out with data.hearts."
        )
    sounds = resampled(np.array(live), fs, RATE_HZ)
    return ChestArray(path.stem, sounds / band_rms(sounds, RATE_HZ))


def mix_into(
    seed: int,
    heart: ChestArray,
    fetus: Donor | None,
    abdominal: Sequence[int],
    thoracic: Sequence[int] = (),
    snr_db: float = -10.0,
    sensor: str = "acoustic",
) -> Recording:
    """Some sensors of `heart`, with `fetus` added to the `abdominal` ones.

    Args:
        seed: draws the fetal excerpt, and its way to each abdominal sensor after the first.
        heart: the adult. The record is as long as hers.
        fetus: the fetal donor, or None for a record whose truth is that it has no fetus.
        abdominal: 0-based sensors of `heart` that stand for the abdomen.
        thoracic: those that stand for the chest. They hear no fetus.
        snr_db: the fetus over all else at the first abdominal sensor, within 15-200 Hz.
        sensor: the front end, `acoustic` or `piezo`.
    """
    if not abs(snr_db) <= 100:
        raise FpcgError(f"The SNR must be between -100 and 100 dB, not {snr_db}.")
    rows = [*thoracic, *abdominal]
    signals = heart.sounds[rows]
    adult = f"{_FOLDER}/{heart.name}"
    meta = {"origin": "real", "seed": int(seed), "split": "test", "sensors": [int(row) + 1 for row in rows]}
    truth, subject = Truth(beats_s=np.empty(0)), adult
    if fetus is not None:
        excerpts, paths = np.random.default_rng(seed).spawn(2)
        fetal, beats_s = fetal_excerpt(excerpts, fetus, signals.shape[1], labelled=True)
        fetal *= 10 ** (snr_db / 20) / band_rms(fetal, RATE_HZ)
        signals[len(thoracic) :] += across_array(paths, fetal, RATE_HZ, len(abdominal))
        labelled_s = None if beats_s is None else (float(beats_s[0]), float(beats_s[-1]))
        truth, subject = Truth(fetal, beats_s, labelled_s), fetus.subject
        credit = f"Fetal sounds: {DATASETS['fpcgdb'].credit}."
        meta |= {"origin": "mixed", "snr_db": float(snr_db), "other_subjects": [adult], "credit": credit}
    places = tuple(range(len(rows)))
    names = tuple(f"Ch{row + 1}" for row in rows)
    layout = Layout(RATE_HZ, names, places[len(thoracic) :], places[: len(thoracic)], sensor)
    name = f"{heart.name}_{''.join(str(row + 1) for row in rows)}_{seed}"
    return Recording(signals, layout, name, subject, truth, meta)
