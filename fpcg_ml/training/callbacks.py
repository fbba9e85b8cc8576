"""What is attached to the Lightning trainer: progress, tracking, checkpoints and local DDP."""

import logging
import warnings
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.strategies import DDPStrategy
from tqdm import tqdm

from fpcg_ml.training.processes import end_with, process_token, say
from fpcg_ml.training.tracker import Tracker

CHECKPOINT = "checkpoints/last.ckpt"


def quiet_lightning() -> None:
    """Its tips concern loggers, GPUs and loader workers, none of which would help data held in memory."""
    for name in ("lightning", "lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    warnings.filterwarnings("ignore", module="lightning")


class TrackEpochs(Callback):
    """After each epoch, logs the losses and stores a checkpoint. Step 0 is the untrained module."""

    def __init__(self, tracker: Tracker, is_verbose: bool) -> None:
        self.tracker = tracker
        self.is_verbose = is_verbose
        self._bar: tqdm | None = None

    def on_sanity_check_end(self, trainer: Trainer, _: LightningModule) -> None:
        self._log(trainer, 0)

    def on_train_epoch_start(self, trainer: Trainer, _: LightningModule) -> None:
        hidden = None if self.is_verbose and trainer.is_global_zero else True
        self._bar = tqdm(total=trainer.num_training_batches, unit="batch", leave=False, disable=hidden)

    def on_train_batch_end(self, *_: Any) -> None:
        if self._bar is not None:
            self._bar.update()

    def on_train_epoch_end(self, trainer: Trainer, _: LightningModule) -> None:
        if self._bar is not None:
            self._bar.close()
        self._log(trainer, trainer.current_epoch + 1)
        trainer.save_checkpoint(self.tracker.artifacts / CHECKPOINT, weights_only=False)
        if trainer.is_global_zero:
            self.tracker.sync(Path(CHECKPOINT).parent.name)

    def _log(self, trainer: Trainer, step: int) -> None:
        losses = {name: float(value) for name, value in trainer.callback_metrics.items()}
        if trainer.is_global_zero:
            self.tracker.log_metrics(losses, step)
            if self.is_verbose:
                shown = ", ".join(f"{name} {value:.3f}" for name, value in sorted(losses.items()))
                say(f"epoch {step}/{trainer.max_epochs}: {shown}")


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
        backend = self._get_process_group_backend()
        torch.distributed.init_process_group(
            backend, store=store, rank=self.global_rank, world_size=self.world_size
        )
        super().setup_distributed()
