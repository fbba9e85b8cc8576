"""A short made-up signal and a model's answer to it: the proof that a bundle is the trained model."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from fpcg_ml.errors import FpcgError
from fpcg_ml.recording import Layout, Recording
from fpcg_ml.runtime.bundle import Bundle
from fpcg_ml.runtime.pipeline import Pipeline
from fpcg_ml.stages import RATE_HZ, Signals, process_whole

BUNDLE_ARTIFACT = "model.fpcg"
PROBE_ARTIFACT = "probe.safetensors"
_PROBE_S = 6.0
_TOLERANCE = 1e-2
"""Relative RMS. Training may use float32 where a stage uses float64; other weights differ by far more."""


def probe_signals(reference_channels: int, samples: int) -> Signals:
    """One abdominal channel with two hearts in it, and references of unit variance."""
    rows = _hearts(1, reference_channels, samples)
    return Signals.of(rows[0], rows[1:])


def record_probe(pipeline: Pipeline, layout: Layout) -> dict[str, np.ndarray]:
    """The raw probe for these channels, and the pipeline's answer."""
    rows = _hearts(len(layout.abdominal), len(layout.thoracic), round(_PROBE_S * RATE_HZ))
    raw = np.zeros((len(layout.names), rows.shape[1]), dtype=np.float32)
    raw[list(layout.abdominal + layout.thoracic)] = rows
    if layout.sensor == "interferometer":
        breathing_rad = 6 * np.sin(np.arange(raw.shape[1]) * np.pi / RATE_HZ)
        for side in (layout.abdominal, layout.thoracic):
            for first in range(0, len(side) if len(side) % 3 == 0 else 0, 3):
                phase_rad = breathing_rad + 0.2 * raw[side[first]]
                raw[list(side[first : first + 3])] = 2 + np.cos(phase_rad + np.c_[0:3] * 2 * np.pi / 3)
    return {"raw": raw, **_answer(pipeline, layout, raw)}


def check_probe(bundle: Bundle, probe: Mapping[str, np.ndarray]) -> float:
    """Replay a recorded probe. Returns the largest relative difference, or raises FpcgError.

    The probe of a trained layer also holds `layer_index`, `layer_input` and `layer_output`.
    """
    if len(probe["raw"]) != len(bundle.layout.names):
        raise _disagreement("they take other channels")
    answer = _answer(bundle.pipeline, bundle.layout, probe["raw"])
    differences = [_difference(probe["fetal"], answer["fetal"])]
    if "layer_index" in probe:
        index, rows = int(probe["layer_index"].item()), probe["layer_input"]
        if index >= len(bundle.pipeline.extractors):
            raise _disagreement("the trained layer is missing")
        stage, signals = bundle.pipeline.extractors[index], Signals.of(rows[0], rows[1:])
        output = process_whole(stage, signals)
        # A layer with a delay has not answered the last samples.
        expected = probe["layer_output"]
        differences.append(_difference(expected, output.abdominal[0, : len(expected)]))
    worst = float(np.max(differences))
    if not worst <= _TOLERANCE:
        raise _disagreement(f"their fetal signals differ by {worst:.1%} RMS")
    expected_s, found_s = probe["beats_s"], answer["beats_s"]
    if len(expected_s) != len(found_s) or not np.allclose(expected_s, found_s, rtol=0, atol=1.5 / RATE_HZ):
        raise _disagreement("they find other beats")
    return worst


def _disagreement(how: str) -> FpcgError:
    return FpcgError(
        f"The bundle and the trained model disagree on a probe signal: {how}. "
        "The run's files or the code changed since training; train again."
    )


def _answer(pipeline: Pipeline, layout: Layout, raw: np.ndarray) -> dict[str, np.ndarray]:
    output = pipeline.run(Recording(raw.astype(np.float64), replace(layout, fs=float(RATE_HZ))))
    return {"fetal": np.ascontiguousarray(output.fetal), "beats_s": output.beats.time_s}


def _difference(expected: np.ndarray, found: np.ndarray) -> float:
    if expected.shape != found.shape:
        return np.inf
    return float(np.linalg.norm(found - expected) / max(float(np.linalg.norm(expected)), 1e-300))


def _hearts(abdominal: int, thoracic: int, samples: int) -> np.ndarray:
    """(abdominal + thoracic, samples) at 1 kHz."""
    random, time_s = np.random.default_rng(0), np.arange(samples) / RATE_HZ

    def heart(bpm: float, pitch_hz: float, systole_s: float) -> np.ndarray:
        since_s = time_s % (60 / bpm) - 0.08
        first, second = (np.exp(-(((since_s - at_s) * pitch_hz) ** 2)) for at_s in (0, systole_s))
        sound = (first + 0.5 * second) * np.sin(2 * np.pi * pitch_hz * since_s)
        return sound / sound.std()

    mother, fetus = heart(78, 22, 0.3), heart(138, 45, 0.17)
    rows = [0.8 * np.roll(mother, 3 + row) + 0.5 * fetus / (1 + row) for row in range(abdominal)]
    rows += [np.roll(mother, row) for row in range(thoracic)]
    return np.array(rows) + 0.05 * random.standard_normal((len(rows), samples))
