"""Trains a user's detector through the platform, and then, if asked, in a bare Lightning loop.

    python -m experiments.benchmarks._own_network RECORDS EPOCHS [bare]

It writes its configs and its run into the working folder, and prints its figures as JSON.
"""

import json
import statistics
import sys
import time
from operator import itemgetter
from pathlib import Path
from typing import Any, ClassVar

import lightning
import psutil
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset, default_collate

import fpcg_ml

_MODULE = "experiments.benchmarks._own_network"
_FRAME_SAMPLES = 10
_BATCH, _LR, _CLIP_NORM = 16, 0.003, 5.0
_TRIES = 3


class TenLayers(nn.Module):
    def __init__(self, width: int = 48) -> None:
        super().__init__()
        self.entry = nn.Conv1d(2, width, 5 * _FRAME_SAMPLES, _FRAME_SAMPLES, 2 * _FRAME_SAMPLES)
        self.layers = nn.ModuleList(
            nn.Sequential(nn.Conv1d(width, width, 5, padding=2 * gap, dilation=gap), nn.BatchNorm1d(width))
            for gap in (1, 2, 4, 8) * 2
        )
        self.head = nn.Conv1d(width, 1, 1)

    def forward(self, x: Tensor) -> Tensor:
        hidden = self.entry(x).relu()
        for layer in self.layers:
            hidden = hidden + layer(hidden).relu()
        return self.head(hidden)


class Stopwatch(lightning.Callback):
    """Notes when each epoch begins and the training ends. The platform makes it, so it is found in `used`."""

    used: ClassVar[list["Stopwatch"]] = []

    def on_fit_start(self, trainer: lightning.Trainer, _: Any) -> None:
        self.used.append(self)
        self.began_s, self.marks_s, self.private_mb = time.perf_counter(), [], 0.0

    def on_train_epoch_start(self, *_: Any) -> None:
        self.marks_s.append(time.perf_counter())

    def on_train_end(self, trainer: lightning.Trainer, _: Any) -> None:
        self.marks_s.append(time.perf_counter())
        self.loaders = trainer.train_dataloader, trainer.val_dataloaders
        memory = psutil.Process().memory_info()
        self.private_mb = (memory.rss - getattr(memory, "shared", 0)) / 1e6

    def figures(self) -> dict[str, float]:
        epochs_s = [end - start for start, end in zip(self.marks_s, self.marks_s[1:], strict=False)]
        return {
            "fit_s": self.marks_s[-1] - self.began_s,
            "epoch_s": statistics.median(epochs_s),
            "private_mb": self.private_mb,
            "windows": len(self.loaders[0].dataset),
        }


class BareLoop(lightning.LightningModule):
    def __init__(self) -> None:
        super().__init__()
        self.network = TenLayers()

    def training_step(self, batch: list[Tensor], _: int) -> Tensor:
        return nn.functional.binary_cross_entropy_with_logits(self.network(batch[0]), batch[1])

    def validation_step(self, batch: list[Tensor], index: int) -> None:
        self.log("val/loss", self.training_step(batch, index))

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.AdamW(self.parameters(), _LR)


def _in_memory(loader: DataLoader, shuffle: bool) -> DataLoader:
    windows = default_collate(list(loader.dataset))
    distance_s = windows["distance_s"][..., _FRAME_SAMPLES // 2 :: _FRAME_SAMPLES].clamp(max=0.2)
    tensors = windows["x"].float(), torch.exp(-0.5 * (distance_s / 0.025) ** 2)
    return DataLoader(TensorDataset(*tensors), _BATCH, shuffle=shuffle)


def _bare(loaders: tuple[DataLoader, DataLoader], epochs: int) -> Stopwatch:
    quiet = dict.fromkeys(
        ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False
    )
    trainer = lightning.Trainer(
        accelerator="cpu", max_epochs=epochs, gradient_clip_val=_CLIP_NORM, callbacks=[Stopwatch()], **quiet
    )
    trainer.fit(BareLoop(), _in_memory(loaders[0], True), _in_memory(loaders[1], False))
    return Stopwatch.used[-1]


def main(records: int, epochs: int, with_bare: bool) -> dict[str, Any]:
    configs = {
        "detector": f"_target_: {_MODULE}.TenLayers",
        "callbacks": f"clock: {{_target_: {_MODULE}.Stopwatch}}",
    }
    for group, text in configs.items():
        Path("conf", group).mkdir(parents=True, exist_ok=True)
        Path("conf", group, "mine.yaml").write_text(text)
    overrides = (
        f"model=none detector=mine callbacks=mine data.records={records} trainer.max_epochs={epochs} "
        f"optimizer=adamw optimizer.lr={_LR} fit.batch_size={_BATCH} fit.window_s=4 tracking.plots=false "
        "augment=none"
    )
    tries: dict[str, list[dict[str, float]]] = {"platform": [], "bare": []}
    for _ in range(_TRIES if with_bare else 1):
        started_s = time.perf_counter()
        fpcg_ml.run(overrides.split())
        platform = Stopwatch.used[-1]
        tries["platform"].append(platform.figures() | {"run_s": time.perf_counter() - started_s})
        if with_bare:
            tries["bare"].append(_bare(platform.loaders, epochs).figures())
    # Later runs find the records in the cache, and the memory of those before them.
    first = {key: tries["platform"][0][key] for key in ("run_s", "private_mb")}
    best = {name: min(each, key=itemgetter("fit_s")) for name, each in tries.items() if each}
    return best | {"platform": best["platform"] | first}


if __name__ == "__main__":
    # The platform imports this module by its name, and must meet the same Stopwatch.
    from experiments.benchmarks import _own_network

    print(json.dumps(_own_network.main(int(sys.argv[1]), int(sys.argv[2]), "bare" in sys.argv)))
