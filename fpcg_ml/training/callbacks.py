"""What is attached to the Lightning trainer: progress, tracking, checkpoints and local DDP."""

import logging
import math
import time
import warnings
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint
from lightning.pytorch.loggers import Logger
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.strategies import DDPStrategy
from lightning.pytorch.utilities import rank_zero_only
from tqdm import tqdm

from fpcg_ml.tracking.processes import end_with, process_token, say
from fpcg_ml.tracking.tracker import Tracker

_SAVE_EVERY_S = 10.0
"""Very short epochs would spend a tenth of their time on checkpoints."""
_OWN_METRICS = ("train/loss", "train/lr", "val/loss", "epoch")


def quiet_lightning() -> None:
    """Its tips concern loggers, GPUs and loader workers, which the docs cover. Callbacks still speak."""
    for name in ("lightning", "lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    for name in ("lightning.pytorch.callbacks", "lightning.pytorch.utilities.rank_zero"):
        logging.getLogger(name).setLevel(logging.INFO)
        logging.getLogger(name).addFilter(_is_no_tip)
    warnings.filterwarnings("ignore", module="lightning")


def _is_no_tip(record: logging.LogRecord) -> bool:
    return record.levelno > logging.INFO or Path(record.pathname).parent.name == "callbacks"


class TrackEpochs(Checkpoint):
    """Shows progress, logs each epoch's losses under `prefix`, and keeps a checkpoint as `artifact`."""

    def __init__(self, tracker: Tracker, artifact: str, prefix: str, is_verbose: bool) -> None:
        self.tracker = tracker
        self.artifact = artifact
        self.prefix = prefix
        self.is_verbose = is_verbose
        self.women: set[str] = set()
        """Those whom the weights have learned from."""
        self._bar: tqdm | None = None
        self._unsaid: dict[str, float] = {}
        self._next_save_s = 0.0

    def report(self, metrics: dict[str, float], epoch: int) -> None:
        """Epoch 0 is the module before training."""
        self.tracker.log_metrics(metrics, epoch, self.prefix)
        self._unsaid |= {name: value for name, value in metrics.items() if name.endswith("loss")}
        if self.is_verbose and self._unsaid and (epoch == 0 or "val/loss" not in metrics):
            say(f"epoch {epoch}: " + ", ".join(f"{k} {v:.4g}" for k, v in sorted(self._unsaid.items())))
            self._unsaid = {}
        if self.is_verbose and math.isfinite(metrics.get("best_epoch", math.nan)):
            say(f"Keeping the weights of epoch {metrics['best_epoch']}, which had the lowest val/loss.")

    def on_train_start(self, trainer: Trainer, _: LightningModule) -> None:
        limits = [trainer.num_training_batches * (trainer.max_epochs or -1)]
        if trainer.lightning_module.automatic_optimization:
            limits.append(trainer.max_steps * trainer.accumulate_grad_batches)
        total = min((limit for limit in limits if limit > 0), default=None)
        is_shown = self.is_verbose and trainer.is_global_zero and not trainer.progress_bar_callback
        done = int(trainer.current_epoch * trainer.num_training_batches)
        self._bar = tqdm(
            None, "training", total, False, unit="batch", initial=done, disable=not is_shown or None
        )

    def on_train_batch_end(self, *_: Any) -> None:
        if self._bar is not None:
            self._bar.update()

    def on_train_epoch_end(self, trainer: Trainer, _: LightningModule) -> None:
        is_last = (
            trainer.current_epoch + 1 == trainer.max_epochs or 0 < trainer.max_steps <= trainer.global_step
        )
        is_due = time.monotonic() > self._next_save_s
        # Processes save together, and their clocks would not agree on when.
        if not (is_due or is_last or trainer.should_stop or trainer.world_size > 1):
            return
        trainer.save_checkpoint(self.tracker.artifacts / self.artifact, weights_only=False)
        if is_due:
            if trainer.is_global_zero:
                self.tracker.sync(Path(self.artifact).parent.name)
            self._next_save_s = time.monotonic() + _SAVE_EVERY_S

    def on_save_checkpoint(self, _: Trainer, __: LightningModule, checkpoint: dict[str, Any]) -> None:
        checkpoint["women"] = sorted(self.women)

    def on_fit_end(self, trainer: Trainer, _: LightningModule) -> None:
        if self._bar is not None:
            self._bar.close()
        if trainer.world_size > 1 and trainer.is_global_zero:  # this process's tracker ends with it
            self.tracker.sync()


class LogShortRuns(Callback):
    """Monitors log every 50 steps, which a short training never reaches. They get ten turns at least."""

    def on_train_start(self, trainer: Trainer, _: LightningModule) -> None:
        if 0 < (steps := trainer.estimated_stepping_batches) < 500:
            trainer.log_every_n_steps = max(1, int(steps) // 10)  # type: ignore[attr-defined]


class TrackerLogger(Logger):
    """Takes to MLflow what callbacks log, such as a learning rate monitor."""

    name, version = "fpcg", ""

    def __init__(self, tracker: Tracker, prefix: str) -> None:
        super().__init__()
        self._tracker = tracker
        self._prefix = prefix

    @rank_zero_only
    def log_metrics(self, metrics: dict[str, float], step: int | None = None) -> None:
        others = {name: value for name, value in metrics.items() if name not in _OWN_METRICS}
        self._tracker.log_metrics(others, step or 0, self._prefix)

    def log_hyperparams(self, *_: Any, **__: Any) -> None:
        """The run has logged its settings."""


class LocalDdp(DDPStrategy):
    """DDP between spawned processes, which meet through a file and so open no port to the network.

    Lightning's default would run the whole command again in each process, and each would start a run.
    """

    def __init__(self, meeting_file: Path, threads: int) -> None:
        super().__init__(
            cluster_environment=LightningEnvironment(), start_method="spawn", find_unused_parameters=True
        )
        meeting_file.parent.mkdir(parents=True, exist_ok=True)
        meeting_file.unlink(missing_ok=True)
        self._meeting_file = meeting_file
        self._threads = threads
        self._owner = process_token()

    def setup_distributed(self) -> None:
        end_with(self._owner)
        quiet_lightning()
        self.set_world_ranks()
        torch.set_num_threads(max(1, self._threads // self.world_size))
        store = torch.distributed.FileStore(str(self._meeting_file), self.world_size)
        backend = "nccl" if self.root_device.type == "cuda" else "gloo"
        torch.distributed.init_process_group(
            backend, store=store, rank=self.global_rank, world_size=self.world_size
        )
        super().setup_distributed()
