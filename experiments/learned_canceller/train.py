"""Rebuild `model=kalman` and `model=learned_canceller`: their configs, and the two ONNX files.

    FPCG_DATA=DIR python -m experiments.learned_canceller.train

The rules are tuned first, alone, which gives `kalman`. The networks then start from zero on top of them.
Each phase keeps the step that did best on the validation women. About 10 minutes on one core.
"""

import argparse
import re
import sys
import time
from pathlib import Path

import numpy as np
import torch
import yaml
from scipy.signal import oaconvolve

from experiments.learned_canceller.corpus import Split, load_splits, training_example
from fpcg_ml.atomic import atomic_path, write_text
from fpcg_ml.catalog import CONF_DIR, WEIGHTS_DIR
from fpcg_ml.extractors.kalman import RULES, LearnedCanceller
from fpcg_ml.kernels.spectra import HIGHPASS
from fpcg_ml.models.kalman import KalmanLayer

SAMPLES = 24_000
BATCH = 6
VALIDATION_RECORDS = 24
SETTLING_SAMPLES = 2500
ERROR_FLOOR = 1e-3
"""Past 30 dB a record has nothing more to teach."""


def draw_batch(rng: np.random.Generator, split: Split, records: int) -> torch.Tensor:
    examples = np.stack([training_example(rng, split, SAMPLES) for _ in range(records)])
    examples[:, 2:] = oaconvolve(examples[:, 2:], HIGHPASS[None, None], "same", axes=2)
    return torch.from_numpy(examples)


def loss_db(layer: KalmanLayer, batch: torch.Tensor) -> torch.Tensor:
    """The error against the target, relative to the fetal sound, averaged over records in dB."""
    output = layer(batch[:, 0], batch[:, 1:2])[0][:, layer.delay :]
    error = (output - batch[:, 2, : -layer.delay])[:, SETTLING_SAMPLES:]
    return (10 * (error.square().mean(1) / batch[:, 3].square().mean(1) + ERROR_FLOOR).log10()).mean()


def fit(
    layer: KalmanLayer, splits: dict[str, Split], steps: int, rule_lr: float, seed: int, out: Path | None
) -> None:
    """Adam on fresh mixtures with a cosine schedule. Saves `layer` at each best validation loss."""
    networks = [parameter for name, parameter in layer.named_parameters() if not name.startswith("rules")]
    groups = [{"params": layer.rules.parameters(), "lr": rule_lr}, {"params": networks, "lr": 0.05}]
    optimizer = torch.optim.Adam(groups, betas=(0.9, 0.98))
    schedule = torch.optim.lr_scheduler.LambdaLR(
        optimizer, lambda step: min(1, (step + 1) / 10) * (0.51 + 0.49 * np.cos(np.pi * step / steps))
    )
    rng, validation = (
        np.random.default_rng(seed),
        draw_batch(np.random.default_rng(0), splits["val"], VALIDATION_RECORDS),
    )
    best_loss = usual_norm = np.inf
    for step in range(steps + 1):
        if step % 125 == 0 or step == steps:
            with torch.no_grad():
                loss = float(np.mean([loss_db(layer, part) for part in validation.split(8)]))
            print(
                f"step {step}/{steps}: validation {loss:.2f} dB, {time.process_time():.0f} s", file=sys.stderr
            )
            if loss < best_loss:
                best_loss = loss
                save(layer, out)
        if step < steps:
            optimizer.zero_grad()
            loss_db(layer, draw_batch(rng, splits["train"], BATCH)).backward()
            # A mishandled path change gives a gradient many times the usual one.
            norm = float(
                torch.nn.utils.clip_grad_norm_(layer.parameters(), 2 * usual_norm, error_if_nonfinite=True)
            )
            usual_norm = 0.9 * usual_norm + 0.1 * min(norm, 2 * usual_norm) if step else norm
            optimizer.step()
            schedule.step()


def save(layer: KalmanLayer, out: Path | None) -> None:
    """Write the layer's rules into its config, and its networks beside the other weights."""
    stage = layer.to_stage()
    name = "learned_canceller.yaml" if isinstance(stage, LearnedCanceller) else "kalman.yaml"
    text = (CONF_DIR / "model" / name).read_text(encoding="utf-8")
    for rule, value in layer.settings().items():
        number = np.format_float_positional(value, 4, fractional=False, trim="0")
        text = re.sub(rf"(?m)^{rule}: \S+", f"{rule}: {number}", text)
    write_text((out or CONF_DIR / "model") / name, text)
    if isinstance(stage, LearnedCanceller):
        for network, model in {"steering": stage.steering, "mixing": stage.mixing}.items():
            with atomic_path((out or WEIGHTS_DIR) / f"canceller_{network}.onnx") as path:
                path.write_bytes(model)


def main() -> None:
    parser = argparse.ArgumentParser(description="Train the Kalman canceller's rules and networks.")
    parser.add_argument("--rule-steps", type=int, default=75, help="0 keeps the rules in kalman.yaml")
    parser.add_argument("--network-steps", type=int, default=500)
    parser.add_argument("--out", type=Path, help="write here, and leave the shipped files alone")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    torch.manual_seed(0)
    splits = load_splits()

    if arguments.rule_steps:
        fit(KalmanLayer(learned=False), splits, arguments.rule_steps, rule_lr=0.08, seed=1, out=arguments.out)
    tuned = yaml.safe_load(
        ((arguments.out or CONF_DIR / "model") / "kalman.yaml").read_text(encoding="utf-8")
    )
    learned = KalmanLayer(learned=True, **{rule: tuned[rule] for rule in RULES})
    fit(learned, splits, arguments.network_steps, rule_lr=0.02, seed=2, out=arguments.out)


if __name__ == "__main__":
    main()
