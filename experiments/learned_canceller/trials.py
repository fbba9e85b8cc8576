"""The recordings on which the cancellers are compared: the usual case, and those where one could do harm."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from experiments.learned_canceller.corpus import Split, data_root
from fpcg_ml.datasets.folder import load_folder
from fpcg_ml.recording import Recording, Truth
from fpcg_ml.simulate import noise, simulate_pcg
from fpcg_ml.stages import RATE_HZ


def other_conditions(split: Split) -> dict[str, list[Recording]]:
    usual, stethoscopes = split.remixes(2), replace(split, fetuses=split.stethoscopes)
    hiss = np.random.default_rng(0).standard_normal(usual[0].signals.shape[1])
    return {
        **{f"Remixes at {snr_db} dB": split.remixes(2, snr_db) for snr_db in (-20, 0, 10, 20)},
        "Remixes of stethoscope abdomens": stethoscopes.remixes(2),
        "Simulator at -10 dB": [simulate_pcg(seed, snr_db=-10) for seed in range(12)],
        "Simulator at 0 dB": [simulate_pcg(seed, snr_db=0) for seed in range(12)],
        "Chest silent": [_with_chest(r, lambda chest, _: 0 * chest) for r in usual],
        "Chest only noise": [_with_chest(r, lambda *_: hiss) for r in usual],
        "Chest dead for 20 s": [_with_chest(r, _unplugged) for r in usual],
        "Chest hears the fetus at -20 dB": [
            _with_chest(r, lambda chest, fetal: chest + 0.1 * fetal) for r in usual
        ],
        "No mother in the abdomen": split.remixes(2, 60),
    }


def without_fetus(split: Split) -> list[Recording]:
    """The usual remixes, with tissue noise 15 or 30 dB below the mother in the fetus's place."""
    rng, records = np.random.default_rng(0), []
    for index, record in enumerate(split.remixes(2)):
        signals, row = record.signals.copy(), record.layout.abdominal[0]
        signals[row] -= record.truth.fetal
        level = noise.rms(signals[row]) * 10 ** (-(15, 30)[index // 2 % 2] / 20)
        signals[row] += level * noise.background(rng, signals.shape[1], RATE_HZ)
        records.append(replace(record, signals=signals, truth=Truth()))
    return records


def outside_mixtures() -> list[Recording]:
    """Interferometer records that were mixed by other code than ours, if the data folder has them."""
    folder = Path(data_root()) / "mixtures"
    return load_folder(folder, sensor="interferometer") if folder.is_dir() else []


def _with_chest(record: Recording, change: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> Recording:
    assert record.truth.fetal is not None
    signals, row = record.signals.copy(), record.layout.thoracic[0]
    level = noise.rms(signals[row])
    signals[row] = level * change(signals[row] / level, noise.unit_rms(record.truth.fetal))
    return replace(record, signals=signals)


def _unplugged(chest: np.ndarray, _: np.ndarray) -> np.ndarray:
    return chest * (np.arange(len(chest)) >= 20 * RATE_HZ)
