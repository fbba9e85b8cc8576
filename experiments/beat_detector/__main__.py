"""python -m experiments.beat_detector [--work DIR] [--install]

Trains on simulated scenes, then goes on with hard cases and with real sounds that the first network labels:
once with all women, to ship it, and once without each fold's, to score it.
Finished steps are kept in DIR. Needs FPCG_DATA.
"""

import argparse
import json
import re
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

import numpy as np
import torch
from safetensors.torch import load_file, save_file

from experiments.beat_detector import evaluate, sources
from experiments.beat_detector.calibrate import calibrated
from experiments.beat_detector.fit import fit, to_onnx
from experiments.beat_detector.hard_cases import with_hard_cases
from experiments.beat_detector.real import FOLDS, RealSound, load_real, with_real
from experiments.beat_detector.scenes import Pools, draw_scene
from fpcg_ml.atomic import atomic_path, write_text
from fpcg_ml.catalog import CONF_DIR, WEIGHTS_DIR, build_stage
from fpcg_ml.models.beat_network import BeatNetwork
from fpcg_ml.report.tables import as_markdown
from fpcg_ml.rhythm.learned import LearnedDetector
from fpcg_ml.stages import Detector

_SIMULATED_STEPS, _REAL_STEPS = 5500, 2000
_CALIBRATION_SCENES = 1200


@cache
def _simulated_pools() -> Pools:
    pool = partial(sources.pool, np.random.default_rng(0))
    return Pools(
        pool(4000, sources.simulated_fetus),
        pool(1500, sources.simulated_mother),
        pool(1000, sources.simulated_clutter),
        pool(400, sources.steady_noise),
    )


@cache
def _widened_pools() -> Pools:
    return with_hard_cases(_simulated_pools(), seed=0)


def _trained(
    checkpoint: Path,
    make_pools: Callable[[], Pools],
    steps: int,
    learning_rate: float,
    start: Path | None = None,
) -> LearnedDetector:
    torch.manual_seed(0)
    network, make_pools = BeatNetwork(), cache(make_pools)
    if not checkpoint.is_file():
        if start:
            network.load_state_dict(load_file(start))
        fit(network, make_pools(), steps, learning_rate, seed=steps)
        with atomic_path(checkpoint) as path:
            save_file(network.state_dict(), path)
    network.load_state_dict(load_file(checkpoint))
    detector = LearnedDetector(network=to_onnx(network), network_delay_frames=network.delay_frames)
    calibration = checkpoint.with_suffix(".json")
    if not calibration.is_file():
        rng = np.random.default_rng(1)
        scenes = [draw_scene(rng, make_pools()) for _ in range(_CALIBRATION_SCENES)]
        write_text(calibration, json.dumps(calibrated(detector, scenes).quality_weights))
    return replace(detector, quality_weights=tuple(json.loads(calibration.read_text())))


def _install(detector: LearnedDetector) -> None:
    with atomic_path(WEIGHTS_DIR / "beat_network.onnx") as path:
        path.write_bytes(detector.network)
    config, weights = CONF_DIR / "detector/learned.yaml", f"quality_weights: {list(detector.quality_weights)}"
    write_text(config, re.sub("quality_weights: .*", weights, config.read_text()))


def _print_table(detectors: dict[str, evaluate.ByFold], sounds: list[RealSound]) -> None:
    columns = {name: evaluate.scores(detector_for, sounds) for name, detector_for in detectors.items()}
    rows = next(iter(columns.values()))
    print(
        as_markdown([{"": row} | {name: columns[name][row] for name in columns} for row in rows]), flush=True
    )


def main() -> None:
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("--work", type=Path, default=Path("outputs/beat_detector"))
    parser.add_argument("--install", action="store_true", help="replace the shipped weights")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    sounds, first = load_real(), arguments.work / "simulated.safetensors"
    simulated_only = _trained(first, _simulated_pools, _SIMULATED_STEPS, 0.012)

    def continued(name: str, heard: list[RealSound]) -> LearnedDetector:
        return _trained(
            arguments.work / f"{name}.safetensors",
            lambda: with_real(_widened_pools(), heard, simulated_only, seed=0),
            _REAL_STEPS,
            0.005,
            first,
        )

    if arguments.install:
        _install(continued("all", sounds))
    folds = [continued(f"fold{fold}", [s for s in sounds if s.fold != fold]) for fold in range(FOLDS)]
    peaks, tracker = (build_stage("detector", name, Detector) for name in ("peaks", "tracker"))
    rivals: dict[str, evaluate.ByFold] = {"tracker": lambda _: tracker, "learned": folds.__getitem__}
    _print_table({"peaks": lambda _: peaks} | rivals, sounds)
    ablations: dict[str, evaluate.ByFold] = {
        "no second stage": lambda _: simulated_only,
        "no rhythm": lambda fold: replace(folds[fold], stiffness=0.0, jump_cost=0.0),
        "no waiting": lambda fold: replace(folds[fold], lag_s=0.0),
        "no gate": lambda fold: replace(folds[fold], min_quality=0.0),
    }
    _print_table(ablations, sounds)
    evaluate.plot(rivals, sounds, arguments.work / "quality.png")


if __name__ == "__main__":
    main()
