"""How the fetal QRS network learns, and how its quality is calibrated."""

import zlib
from collections.abc import Iterable
from dataclasses import dataclass, field, fields, replace
from itertools import chain, pairwise
from typing import Any

import numpy as np
import torch
from safetensors.torch import save
from torch import Tensor, nn
from torch.nn import functional
from tqdm import tqdm

from fpcg_ml.models.onnx_export import to_onnx
from fpcg_ml.models.qrs_network import DEAD_LEAD
from fpcg_ml.rhythm.qrs.band import FRAME, FRAME_HZ, band_passed
from fpcg_ml.rhythm.qrs.learned import LearnedQrsDetector
from fpcg_ml.rhythm.qrs.maternal import loudest_beats
from fpcg_ml.rhythm.qrs.network_inputs import BAND_HZ, MOST_LEADS, STRIDE, TRACKS, NetworkInputs, bridged
from fpcg_ml.rhythm.qrs.quality import CUES, LAYERS, quality
from fpcg_ml.stages import Signals, process_whole
from fpcg_ml.training.corpora.ecg_scenes import SceneDraws
from fpcg_ml.training.examples import Example
from fpcg_ml.training.tasks.base import Batch, Defaults, Task
from fpcg_ml.windowed import Window

_TARGET_WIDTH_S = 0.01
_TOLERANCE_S = 0.05
_QUALITY_UNITS, _QUALITY_FITS = (64, 32), 4
_QUALITY_EPOCHS, _QUALITY_BATCH, _FEWEST_STEPS = 16, 512, 300
_FEWEST_OF_EACH = 500
"""Real beats, and candidates with no fetus, that a new calibration needs. Else the stage keeps its own."""
_FALSE_RATE_COST = 10.0
"""A beat where there is no fetus at all is the worst mistake, and counts this many times."""


class FetalQrsTask(Task):
    """Cross-entropy against a bump of 10 ms at each R peak.

    In a stream the filter is matched to the beats found so far, which may be right, wrong or none. So in
    training it is matched to the true beats, to a mixture of them with noise, to the mother's or to nothing.
    """

    defaults = Defaults(window_s=8.0, batch_size=12, max_epochs=10, lr=0.001)
    _calibration: dict[str, float] | None = None

    @classmethod
    def new_module(cls, layer: Any, stage: Any, from_scratch: bool) -> nn.Module:
        return layer()

    def item(self, example: Example) -> dict[str, np.ndarray]:
        count = len(example.valid) // (FRAME * STRIDE) * STRIDE
        frames = band_passed(bridged(example.signals, example.valid), BAND_HZ)[:, :count].copy()
        fetal, hers = frames[: example.abdominal], frames[example.abdominal :]
        inputs = NetworkInputs(fetal, hers if len(hers) else fetal, example.valid[::FRAME][:count].copy())
        beats = np.asarray(() if example.beats_s is None else example.beats_s) * FRAME_HZ
        beats = beats[(beats > -10) & (beats < count + 10)]
        believed = _believed_beats(np.random.default_rng(zlib.crc32(inputs.leads[0])), beats, inputs)
        edges = np.concatenate([[-np.inf], beats, [np.inf]])
        after = edges.searchsorted(frame := np.arange(count))
        distance_s = np.minimum(edges[after] - frame, frame - edges[after - 1]) / FRAME_HZ
        live = inputs.leads[np.abs(inputs.leads).max(axis=1) > DEAD_LEAD]
        leads = np.zeros((MOST_LEADS, count), dtype=np.float32)
        leads[: len(live)] = live
        return {
            "leads": leads,
            "tracks": inputs.tracks(believed, np.ones(len(believed))),
            "target": np.exp(-0.5 * np.square(np.minimum(distance_s / _TARGET_WIDTH_S, 6))).astype(
                np.float32
            ),
            "known": example.known[::FRAME][:count].astype(np.float32),
        }

    def loss(self, batch: Batch) -> Tensor:
        logits, known = self.module(batch["leads"], batch["tracks"]).float(), batch["known"]
        alone, in_context = (
            functional.binary_cross_entropy_with_logits(each, batch["target"], known, reduction="sum")
            for each in logits.unbind(1)
        )
        return (in_context + 0.5 * alone) / known.sum().clamp(min=1)

    def to_stage(self, validation: Iterable[Example]) -> LearnedQrsDetector:
        inputs = {"leads": torch.zeros(2, 3, 12 * STRIDE), "tracks": torch.zeros(2, len(TRACKS), 12 * STRIDE)}
        network = to_onnx(self.module, inputs, ["logits"], {"leads": (0, 1, 2), "tracks": (0, 2)})
        stage = replace(self.setup.stage, network=network)
        streaming = stage.within(self.setup.budget_s)
        draws = self.setup.draws
        examples = chain(validation, draws.unheard() if isinstance(draws, SceneDraws) else ())
        # One set of weights serves both modes: the cues say how much of its future a beat has.
        parts = [
            _labelled_cues(streaming if number % 4 else stage.offline(), example)
            for number, example in enumerate(
                tqdm(examples, "calibrating", leave=False, disable=None, delay=1)
            )
        ]
        rows = np.concatenate([np.empty((0, 2 + len(CUES))), *parts])
        is_real, has_no_fetus, cues = rows[:, 0], rows[:, 1], rows[:, 2:]
        if min(is_real.sum(), has_no_fetus.sum()) >= _FEWEST_OF_EACH:
            weights = fit_quality(cues, is_real, np.where(has_no_fetus, _FALSE_RATE_COST, 1.0))
            stage, is_kept = (
                replace(stage, quality_weights=weights),
                quality(cues, weights) >= stage.min_quality,
            )
            self._calibration = {
                "quality_candidates": len(rows),
                "real_kept_percent": 100 * float(is_kept[is_real > 0].mean()),
                "no_fetus_kept_percent": 100 * float(is_kept[has_no_fetus > 0].mean()),
            }
        return stage

    def learned_values(self) -> dict[str, float]:
        return self._calibration or {}


def _believed_beats(rng: np.random.Generator, beats: np.ndarray, inputs: NetworkInputs) -> np.ndarray:
    """The frames that a stream might take for the beats at this point."""
    count, choice = inputs.leads.shape[1], rng.random()
    if choice < 0.15:
        return np.empty(0, dtype=np.int64)
    if choice < 0.2:
        return loudest_beats(inputs.mother)
    right = 1.0 if choice > 0.5 else rng.uniform(-0.1, 1.0)
    kept = beats[rng.random(len(beats)) < right]
    kept = np.round(kept + rng.normal(0, 0.4) + rng.normal(0, 0.3, len(kept))).astype(np.int64)
    wrong = len(beats) - len(kept) if len(beats) else count // 110
    near = np.minimum(rng.integers(0, count, (wrong, 1)) + np.arange(rng.integers(10, 100)), count - 1)
    peaks = near[np.arange(wrong), np.square(inputs.leads).sum(axis=0)[near].argmax(axis=1)]
    return np.unique(np.concatenate([kept, peaks]))


@dataclass(frozen=True)
class _Listener(LearnedQrsDetector):
    """Keeps the time (s) and the cues of each candidate that a hop decides on."""

    heard: list[np.ndarray] = field(default_factory=list)

    def _candidates(self, memory: Any, window: Window) -> tuple[np.ndarray, np.ndarray]:
        frames, cues = super()._candidates(memory, window)
        samples = frames * FRAME - window.start
        due = (samples >= window.keep.start) & (samples < window.keep.stop)
        self.heard.append(np.column_stack([frames / FRAME_HZ, cues])[due])
        return frames, cues


def _labelled_cues(stage: LearnedQrsDetector, example: Example) -> np.ndarray:
    """(candidates, 2 + `CUES`): whether each is real, whether there is no fetus, and its cues."""
    listener = _Listener(**{each.name: getattr(stage, each.name) for each in fields(stage)})
    leads, hers = np.split(np.asarray(example.signals, dtype=np.float64), [example.abdominal])
    process_whole(listener, Signals(leads, hers, hers[:0], example.valid))
    rows = np.concatenate(listener.heard)
    samples = np.minimum(rows[:, 0] * FRAME_HZ * FRAME, len(example.valid) - 1).astype(int)
    distance_s = example.distance_s
    labels = distance_s[samples] <= _TOLERANCE_S, np.full(len(rows), distance_s.min() > _TOLERANCE_S)
    return np.column_stack([*labels, rows[:, 1:]])[example.known[samples]]


def fit_quality(cues: np.ndarray, is_real: np.ndarray, costs: np.ndarray) -> bytes:
    """The `quality_weights` that give the chance that a candidate is real, if each counts by its cost.

    Each fit has quirks of its own, so several networks are kept.
    """
    centre, spread, given, wanted, weight = (
        torch.tensor(each, dtype=torch.float32)
        for each in (cues.mean(axis=0), cues.std(axis=0) + 1e-3, cues, is_real, costs)
    )
    with torch.random.fork_rng(devices=[]), torch.enable_grad():
        torch.manual_seed(0)
        fits = [_fitted((given - centre) / spread, wanted, weight) for _ in range(_QUALITY_FITS)]
    arrays: dict[str, Tensor] = {}
    for name, layers in zip(LAYERS, zip(*fits, strict=True), strict=True):
        weights = torch.stack([layer.weight.detach().T for layer in layers])
        biases = torch.stack([layer.bias.detach()[None] for layer in layers])
        if name == LAYERS[0]:  # so that it takes the cues as they are
            weights = weights / spread[:, None]
            biases = biases - centre[None] @ weights
        arrays |= {f"{name}.weight": weights.contiguous(), f"{name}.bias": biases}
    return save(arrays)


def _fitted(cues: Tensor, wanted: Tensor, weight: Tensor) -> list[nn.Linear]:
    layers = [nn.Linear(*sizes) for sizes in pairwise((len(CUES), *_QUALITY_UNITS, 1))]
    network = nn.Sequential(*(each for layer in layers for each in (layer, nn.ReLU())))[:-1]
    steps = max(_FEWEST_STEPS, _QUALITY_EPOCHS * len(cues) // _QUALITY_BATCH)
    decay = max(0.2, 15_000 / len(cues))  # few candidates would be learned by heart
    optimizer = torch.optim.AdamW(network.parameters(), lr=0.005, weight_decay=decay)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        batch = torch.randint(len(cues), (_QUALITY_BATCH,))
        optimizer.zero_grad()
        logits = network(cues[batch])[:, 0]
        functional.binary_cross_entropy_with_logits(logits, wanted[batch], weight[batch]).backward()
        optimizer.step()
        schedule.step()
    return layers
