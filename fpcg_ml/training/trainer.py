"""Lightning's Trainer, set up from a recipe and run on a task."""

import math
import os
import signal
import socket
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import lightning
import torch
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch.callbacks import EarlyStopping, LearningRateFinder, ProgressBar
from lightning.pytorch.loggers import Logger
from lightning.pytorch.plugins.environments import LightningEnvironment
from torch.utils.data import DataLoader

from fpcg_ml.errors import FpcgError
from fpcg_ml.stages import RATE_HZ
from fpcg_ml.tracking.cache import local_folder
from fpcg_ml.tracking.processes import say, usable_cores
from fpcg_ml.tracking.tracker import Tracker
from fpcg_ml.tracking.user_code import users_errors
from fpcg_ml.training import components
from fpcg_ml.training.callback_checks import Configured, checked_callbacks
from fpcg_ml.training.callbacks import LocalDdp, LogShortRuns, TrackEpochs, TrackerLogger, quiet_lightning
from fpcg_ml.training.checkpoints import (
    CHECKPOINT,
    check_checkpoint,
    find_checkpoint,
    stored_optimizer,
    women_of,
)
from fpcg_ml.training.loop import Loop, TruncatedLoop, recipe_names
from fpcg_ml.training.rate_search import SearchLoop, rate_to_use
from fpcg_ml.training.settings import Recipe, Settings, check_whole
from fpcg_ml.training.tasks.base import Task
from fpcg_ml.training.tasks.canceller import CancellerTask
from fpcg_ml.training.windows import EpochOrder, Windows

_HALF_PRECISIONS = ("bf16-true", "16-true")
_OF_A_SEARCH = ("accelerator", "precision", "accumulate_grad_batches", "limit_train_batches")
"""The trainer's settings that a search for the learning rate shares."""


@dataclass(frozen=True)
class Training:
    """One slot's training. `recipe` leaves nothing open, and `fitted` lists all slots that train."""

    task: Task
    recipe: Recipe
    tracker: Tracker
    slot: str
    name: str
    fitted: Sequence[str]
    start_competes: bool
    asked_of_optimizer: Settings
    """What the user, and not the task, has put in `recipe.optimizer`."""
    tested_women: set[str]


def train(training: Training, loader: DataLoader, validation: DataLoader | None, is_verbose: bool) -> None:
    """Leave the task's module with the weights of its best epoch, in the precision that it came in."""
    recipe, tracker, module = training.recipe, training.tracker, training.task.module
    is_first = training.slot == training.fitted[0]
    artifact = CHECKPOINT if is_first else CHECKPOINT.replace("last", f"last_{training.slot}")
    epochs = TrackEpochs(tracker, artifact, "" if is_first else f"{training.slot}/", is_verbose)
    configured = checked_callbacks(recipe, training.task, training.asked_of_optimizer)
    finder = next((each for each in configured if isinstance(each.callback, LearningRateFinder)), None)
    callbacks = [each.callback for each in configured if each is not finder]
    checkpoint = find_checkpoint(
        tracker, artifact, recipe.resume, f"tags.{training.slot} = '{training.name}'"
    )
    epochs.women = training.task.women
    if checkpoint:
        epochs.women |= women_of(checkpoint, training.tested_women)
        kept = stored_optimizer(checkpoint, training.asked_of_optimizer)
        recipe = replace(recipe, optimizer={**(recipe.optimizer or {}), **kept})
    elif finder:
        recipe = _with_found_rate(training, finder, loader, epochs.prefix)
    loop = _loop(replace(training, recipe=recipe), loader, validation, epochs)
    if checkpoint:
        names = recipe_names(recipe.optimizer or {}, recipe.scheduler)
        done = check_checkpoint(checkpoint, loop, names, recipe.trainer["max_epochs"])
        if isinstance(loader.sampler, EpochOrder):  # loader workers draw before Lightning announces the epoch
            loader.sampler.set_epoch(done)
    if is_first:
        _log_recipe(tracker, recipe)
    before = {name: x.clone() for name, x in module.state_dict().items()}
    constants = {name: x.clone() for name, x in module.named_buffers() if name not in before}
    with warnings.catch_warnings(), _leaving_cores(loader.num_workers):
        quiet_lightning()
        trainer = _trainer(training, _attachments(training, callbacks, epochs, validation))
        if trainer.strategy.root_device.type == "mps":
            module.float()
        _warn_of_emulated_precision(trainer)
        with users_errors(f"The training of {training.slot}={training.name} failed"):
            _fit(trainer, loop, loader, validation, checkpoint)
    for name, x in module.cpu().state_dict(keep_vars=True).items():
        x.data = x.data.to(before[name].dtype)
    for name, x in constants.items():  # a half precision has rounded them
        module.get_buffer(name).data = x
    if all(torch.equal(x, before[name]) for name, x in module.state_dict().items()) and not checkpoint:
        if not training.start_competes:
            suspects = "the callbacks' settings, " * bool(callbacks)
            raise FpcgError(
                f"The training changed no weight. Check {suspects}the trainer's limits, and the loss."
            )
        tracker.set_tags({"kept_start": "true"})
        say(f"No epoch beat the starting weights of {training.slot}={training.name}, so those are scored.")


@contextmanager
def _leaving_cores(workers: int) -> Iterator[None]:
    """Torch's threads wait for each other, so one that shares a core with a loader's worker holds up all."""
    if not workers:
        yield
        return
    threads = torch.get_num_threads()
    torch.set_num_threads(max(1, min(threads, usable_cores() - workers)))
    try:
        yield
    finally:
        torch.set_num_threads(threads)


def _with_found_rate(training: Training, finder: Configured, loader: DataLoader, prefix: str) -> Recipe:
    recipe, optimizer = training.recipe, training.recipe.optimizer or {}
    settings = {key: recipe.trainer.get(key) for key in _OF_A_SEARCH} | {"devices": 1, "max_epochs": -1}
    own = {"callbacks": [finder.callback], "logger": False, "enable_checkpointing": False}
    with warnings.catch_warnings(), users_errors("The search for a learning rate failed"):
        quiet_lightning()
        trainer = _trainer(replace(training, recipe=replace(recipe, trainer=settings)), own)
        _fit(trainer, SearchLoop(training.task, optimizer), loader, None, None)
    if isinstance(loader.sampler, EpochOrder):
        loader.sampler.set_epoch(0)
    lr = rate_to_use(finder, optimizer["lr"], partial(training.tracker.log_metrics, prefix=prefix))
    return replace(recipe, optimizer={**optimizer, "lr": lr})


def _loop(training: Training, loader: DataLoader, validation: DataLoader | None, epochs: TrackEpochs) -> Loop:
    task, recipe = training.task, training.recipe
    shared = (task, recipe.optimizer, recipe.scheduler, validation, training.start_competes, epochs.report)
    if not isinstance(task, CancellerTask):
        return Loop(*shared)  # type: ignore[arg-type]
    accumulation = recipe.trainer.get("accumulate_grad_batches", 1)
    check_whole("trainer.accumulate_grad_batches", accumulation, 1)
    window_s = (
        loader.dataset.samples / RATE_HZ if isinstance(loader.dataset, Windows) else recipe.fit.window_s
    )
    pieces = math.ceil((window_s or 0) / recipe.fit.truncation_s - 1e-9)
    return TruncatedLoop(
        *shared, clip_norm=recipe.fit.clip_norm or math.inf, accumulation=accumulation, pieces=pieces
    )


def _log_recipe(tracker: Tracker, recipe: Recipe) -> None:
    """What the task filled in, beside the settings that the run logged at its start."""
    used = {f"fit.{key}": getattr(recipe.fit, key) for key in ("window_s", "batch_size", "clip_norm")}
    used |= {
        "optimizer.lr": (recipe.optimizer or {})["lr"],
        "trainer.max_epochs": recipe.trainer["max_epochs"],
    }
    tracker.log_params(used)
    augmentations = [entry["_target_"] for entry in components.entries("augment", recipe.augment).values()]
    targets = [*recipe_names(recipe.optimizer or {}, recipe.scheduler), *augmentations]
    tracker.set_tags({"recipe": ", ".join(target.rpartition(".")[2] for target in targets)})


def _attachments(
    training: Training,
    callbacks: list[lightning.Callback],
    epochs: TrackEpochs,
    validation: DataLoader | None,
) -> dict[str, Any]:
    """The trainer's arguments for callbacks and loggers."""
    recipe, tracker = training.recipe, training.tracker
    where = {"save_dir": str(local_folder() / "logs"), "name": training.name, "version": tracker.run_id[:8]}
    loggers = components.build_all("logger", recipe.logger, **where)
    for each in (each for each in loggers if not isinstance(each, Logger)):
        raise FpcgError(f"logger must name a Lightning Logger, which {each!r:.60} is not.")
    for each in (each for each in callbacks if isinstance(each, EarlyStopping)):
        known = ["val/loss"] * (validation is not None) + ["train/loss"]
        if each.monitor not in known and len(callbacks) == 1:
            raise FpcgError(
                f"Early stopping cannot watch {each.monitor} here. Choose from: {', '.join(known)}."
            )
    return {
        "callbacks": [*callbacks, *[LogShortRuns()] * (not recipe.trainer.get("log_every_n_steps")), epochs],
        "logger": [*loggers, TrackerLogger(tracker, epochs.prefix)],
    }


def _trainer(training: Training, attachments: dict[str, Any]) -> lightning.Trainer:
    recipe, tracker = training.recipe, training.tracker
    settings = {
        key: value for key, value in recipe.trainer.items() if key != "strategy" and value is not None
    }
    own: dict[str, Any] = attachments | {
        "default_root_dir": tracker.artifacts / "lightning",
        "num_sanity_val_steps": 0,
        "enable_progress_bar": any(isinstance(each, ProgressBar) for each in attachments["callbacks"]),
        "enable_model_summary": False,
    }
    if isinstance(training.task, CancellerTask):
        settings.pop("accumulate_grad_batches", None)  # its loop does that
        if settings.get("precision") in _HALF_PRECISIONS and training.task.setup.stage is not None:
            raise FpcgError(
                "An adaptive filter's recursion needs more than 16 bits. Use trainer.precision=32."
            )
    else:
        own["gradient_clip_val"] = recipe.fit.clip_norm
    if settings.get("devices", 1) == 1:
        # Inside a Slurm job, Lightning would take the allocation for its own and requeue it.
        own["plugins"] = [LightningEnvironment()]
    else:
        loopback = next((name for _, name in socket.if_nameindex() if name.startswith("lo")), "lo")
        os.environ.setdefault("GLOO_SOCKET_IFNAME", loopback)
        os.environ.setdefault("TORCH_CPP_LOG_LEVEL", "ERROR")
        tracker.sync()  # or each process would inherit, and send, what is waiting
        own["strategy"] = LocalDdp(tracker.folder / "ddp", torch.get_num_threads())
    settings.pop("enable_checkpointing", None)  # each epoch leaves one in any case
    try:
        return lightning.Trainer(**(own | settings))
    except (ValueError, TypeError, MisconfigurationException) as error:
        raise FpcgError(f"Bad trainer settings: {error}") from error


def _warn_of_emulated_precision(trainer: lightning.Trainer) -> None:
    if trainer.strategy.root_device.type != "cpu" or not str(trainer.precision).startswith("bf16"):
        return
    capabilities: dict[str, Any] = getattr(torch.cpu, "get_capabilities", dict)()  # not in older versions
    if capabilities and not any(has for name, has in capabilities.items() if "bf16" in name):
        say("This CPU has no bfloat16 instructions, so trainer.precision=32 is several times faster.")


def _fit(
    trainer: lightning.Trainer, loop: Loop, loader: DataLoader, validation: Any, checkpoint: Any
) -> None:
    interrupt_handler = signal.getsignal(signal.SIGINT)
    try:
        trainer.fit(loop, loader, validation, ckpt_path=checkpoint, weights_only=True)
    except SystemExit as error:
        # Lightning answers Ctrl-C and SIGTERM by exiting, and leaves Ctrl-C ignored.
        signal.signal(signal.SIGINT, interrupt_handler)
        raise KeyboardInterrupt from error
    except MisconfigurationException as error:
        raise FpcgError(f"Bad trainer settings: {' '.join(str(error).split())}") from error
    except torch.multiprocessing.ProcessRaisedException as error:
        cause = str(error).strip().splitlines()[-1]
        if not cause.startswith("fpcg_ml.errors."):
            raise
        raise FpcgError(cause.partition(": ")[2]) from error
