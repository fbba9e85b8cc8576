"""Trains the network on scenes, and writes it as ONNX."""

import io
import warnings

import numpy as np
import torch
from torch.nn.functional import binary_cross_entropy_with_logits
from tqdm import trange

from experiments.beat_detector.scenes import Pools, draw_scene
from fpcg_ml.models.beat_network import BeatNetwork
from fpcg_ml.rhythm.periodicity import FEATURES, Periodicity

_BATCH = 12
_TARGET_WEIGHTS = torch.tensor([1.0, 0.5, 0.15])


def fit(network: BeatNetwork, pools: Pools, steps: int, learning_rate: float, seed: int) -> None:
    """Muon for the hidden matrices, which converges in far fewer steps here, and Adam for the rest."""
    rng = np.random.default_rng(seed)
    named = dict(network.named_parameters())
    hidden = [named.pop(f"layers.{index}.weight") for index in range(len(network.layers))]
    optimizers = (
        torch.optim.Muon(hidden, lr=learning_rate, weight_decay=0.02),
        torch.optim.Adam(named.values(), lr=learning_rate / 3),
    )
    schedules = [
        torch.optim.lr_scheduler.LambdaLR(
            each, lambda step: min((step + 1) / 50, 1, 1.5 * (1 - step / steps))
        )
        for each in optimizers
    ]
    delay, mean_loss = network.delay_frames, 0.0
    progress = trange(steps, desc="training", mininterval=20)
    for step in progress:
        scenes = [draw_scene(rng, pools) for _ in range(_BATCH)]
        examples = [(Periodicity().push(scene.envelopes), scene.targets, scene.known) for scene in scenes]
        features, targets, known = (torch.from_numpy(np.stack(part)) for part in zip(*examples, strict=True))
        with torch.autocast("cpu", enabled=torch.cpu.get_capabilities().get("amx_bf16", False)):
            logits = network(features)[0]
        weights = known[:, :-delay, None] * _TARGET_WEIGHTS
        loss = binary_cross_entropy_with_logits(logits[:, delay:].float(), targets[:, :-delay], weights)
        network.zero_grad()
        loss.backward()
        torch.nn.utils.clip_grad_norm_(network.parameters(), 0.5)
        for optimizer, schedule in zip(optimizers, schedules, strict=True):
            optimizer.step()
            schedule.step()
        mean_loss += (loss.item() - mean_loss) / min(step + 1, 200)
        progress.set_postfix(loss=f"{mean_loss:.4f}", refresh=False)


def to_onnx(network: BeatNetwork) -> bytes:
    model = io.BytesIO()
    with warnings.catch_warnings():
        # The tracing exporter is deprecated, but writes no source paths into the model.
        warnings.simplefilter("ignore")
        torch.onnx.export(
            network,
            (torch.zeros(1, 40, FEATURES), network.initial_state()),
            model,
            input_names=["features", "state"],
            output_names=["logits", "next_state"],
            dynamic_axes={"features": {1: "frames"}, "logits": {1: "frames"}},
            dynamo=False,
        )
    return model.getvalue()
