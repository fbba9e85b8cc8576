"""A config's pipeline, with its model trained if it can be."""

import os
import pickle
import signal
import socket
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import lightning
import numpy as np
import torch
from lightning.pytorch.plugins.environments import LightningEnvironment

from fpcg_ml import catalog
from fpcg_ml.errors import FpcgError
from fpcg_ml.recording import Layout, Recording
from fpcg_ml.runtime.pipeline import Pipeline, build_pipeline, reference_builders
from fpcg_ml.stages import RATE_HZ, Extractor, FrontEnd
from fpcg_ml.training.assembly import DataModule, plainest_layout
from fpcg_ml.training.callbacks import CHECKPOINT, LocalDdp, TrackEpochs, quiet_lightning
from fpcg_ml.training.config import RunConfig
from fpcg_ml.training.processes import say
from fpcg_ml.training.task import CancellerTask
from fpcg_ml.training.tracker import Tracker

_LAYER_LR = 0.05
_NETWORK_LR = 0.003


@dataclass(frozen=True)
class Fitted:
    """A pipeline and a layout that it takes; if it was trained, the torch module and the stage made of it."""

    pipeline: Pipeline
    layout: Layout
    module: torch.nn.Module | None = None
    stage: Extractor | None = None


def is_bare_module(config: RunConfig) -> bool:
    """Whether the model is a torch module that has no stage of its own."""
    target = catalog.import_target(config["model"]["_target_"])
    return isinstance(target, type) and issubclass(target, torch.nn.Module)


def fit_pipeline(config: RunConfig, data: DataModule, tracker: Tracker, is_verbose: bool = True) -> Fitted:
    """Build the pipeline of a resolved config. Only training and validation recordings are looked at."""
    lightning.seed_everything(config["seed"], verbose=False)
    model, parts = config["model"], data.split()
    layout = plainest_layout(parts["test"] or data.recordings)
    data.front_end = catalog.build_stage("sensor", config["sensor"], FrontEnd)
    before, after = catalog.build_neighbours(model)

    data.before = [*reference_builders(layout, model), *before]

    def pipeline_with(*stages: Extractor) -> Pipeline:
        extractors = [*data.before, *stages, *after]
        return build_pipeline(layout, extractors, config["detector"], config["rate"], data.front_end)

    wants_training = config["trainer"]["max_epochs"] > 0 or config["resume"]
    if is_bare_module(config):
        module = catalog.instantiate("model", model)
    else:
        stage = catalog.build_stage("model", model, Extractor)
        pipeline_with(stage).start(layout)  # unsuitable channels are refused now, not after training
        if not (model.get("layer") and wants_training):
            return Fitted(pipeline_with(stage), layout)
        module = catalog.import_target(model["layer"]).from_stage(stage)

    if wants_training and any(parameter.requires_grad for parameter in module.parameters()):
        if not (obstacle := _obstacle(module, parts, config["fit"]["loss"])):
            _train(module, config, data, tracker, is_verbose)
        elif config["resume"]:
            raise FpcgError(f"{obstacle}, so training cannot resume. To score a run's model, export it.")
        else:
            say(f"{obstacle}, so it is evaluated as configured.")
            if not is_bare_module(config):
                return Fitted(pipeline_with(stage), layout)
    if hasattr(module, "to_stage"):
        stage = module.to_stage()
    else:
        from fpcg_ml.training.export import module_to_stage

        empty = data.front_end.process(data.front_end.start(layout), np.empty((len(layout.names), 0)))
        for earlier in data.before:
            empty = earlier.process(earlier.start(empty), empty)
        stage = module_to_stage(module, len(empty.thoracic))
    return Fitted(pipeline_with(stage), layout, module, stage)


def _obstacle(module: torch.nn.Module, parts: dict[str, list[Recording]], loss: str) -> str | None:
    """Why the module cannot be trained on these recordings, if it cannot."""
    if getattr(module, "needs_truth", False):
        if loss == "truth_free":
            raise FpcgError("fit.loss=truth_free would teach this model to mute the fetus. Use supervised.")
        if loss == "auto" and any(r.truth.fetal is None for r in parts["train"] + parts["val"]):
            return "The model learns only from the clean fetal signal, which these recordings lack"
    return None if parts["train"] else "No recording is left to train the model on"


def _train(
    module: torch.nn.Module, config: RunConfig, data: DataModule, tracker: Tracker, is_verbose: bool
) -> None:
    fit, train, val = config["fit"], data.train_dataloader(), data.val_dataloader()
    if not len(train):
        raise FpcgError("The training recordings hold nothing but gaps. Check them with 'fpcg inspect'.")
    has_truth = train.dataset.has_truth and val.dataset.has_truth
    if fit["loss"] == "supervised" and not has_truth:
        raise FpcgError("fit.loss=supervised needs the clean fetal signal of every record. Use truth_free.")
    supervised = has_truth and fit["loss"] != "truth_free"
    tracker.set_tags({"loss": "supervised" if supervised else "truth_free"})
    lr = fit["lr"] or getattr(module, "learning_rate", _NETWORK_LR if is_bare_module(config) else _LAYER_LR)
    task = CancellerTask(
        module, supervised, lr, max(1, round(fit["truncation_s"] * RATE_HZ)), fit["clip_norm"]
    )
    checkpoint = _checkpoint(config, tracker, task)
    with warnings.catch_warnings():
        quiet_lightning()
        trainer = _trainer(config["trainer"], tracker, is_verbose)
        interrupt_handler = signal.getsignal(signal.SIGINT)
        try:
            trainer.fit(task, train, val if len(val) else None, ckpt_path=checkpoint, weights_only=True)
        except SystemExit as error:
            # Lightning answers Ctrl-C and SIGTERM by exiting, and leaves Ctrl-C ignored.
            signal.signal(signal.SIGINT, interrupt_handler)
            raise KeyboardInterrupt from error
        except torch.multiprocessing.ProcessRaisedException as error:
            cause = str(error).strip().splitlines()[-1]
            if not cause.startswith("fpcg_ml.errors."):
                raise
            raise FpcgError(cause.partition(": ")[2]) from error
    module.eval()


def _trainer(settings: dict[str, Any], tracker: Tracker, is_verbose: bool) -> lightning.Trainer:
    if settings.get("num_nodes", 1) != 1:
        raise FpcgError("One fit runs on one machine. Spread a sweep over several with hydra/launcher.")
    for key in {"gradient_clip_val", "accumulate_grad_batches", "callbacks", "logger"} & settings.keys():
        raise FpcgError(f"trainer.{key} cannot be set. See fit.clip_norm and fit.batch_size.")
    own: dict[str, Any] = {
        "callbacks": [TrackEpochs(tracker, is_verbose)],
        "default_root_dir": tracker.folder,
        "num_sanity_val_steps": -1,
        "logger": False,
        "enable_checkpointing": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
    }
    if settings.get("devices", 1) == 1:
        # Inside a Slurm job, Lightning would take the allocation for its own and requeue it.
        own["plugins"] = [LightningEnvironment()]
    else:
        loopback = next((name for _, name in socket.if_nameindex() if name.startswith("lo")), "lo")
        os.environ.setdefault("GLOO_SOCKET_IFNAME", loopback)
        os.environ.setdefault("TORCH_CPP_LOG_LEVEL", "ERROR")
        tracker.sync()  # or each process would inherit, and send, what is waiting
        own["strategy"] = LocalDdp(tracker.folder / "ddp", torch.get_num_threads())
    settings = {key: value for key, value in settings.items() if key != "strategy"}
    try:
        return lightning.Trainer(**(own | settings))
    except (ValueError, TypeError, lightning.fabric.utilities.exceptions.MisconfigurationException) as error:
        raise FpcgError(f"Bad trainer settings: {error}") from error


def _checkpoint(config: RunConfig, tracker: Tracker, task: CancellerTask) -> Path | None:
    """The checkpoint to go on from: an earlier attempt's at this very run, or else the one `resume` names."""
    store, path = tracker.store, tracker.artifacts / CHECKPOINT

    def has_checkpoint(run_id: str) -> bool:
        return bool(store.call(store.client.list_artifacts, run_id, Path(CHECKPOINT).parent.name))

    reference = str(config["resume"] or "")
    if tracker.is_reopened and has_checkpoint(tracker.run_id):
        path = store.download(tracker.run_id, CHECKPOINT, tracker.artifacts)
    elif not reference:
        return None
    elif reference.endswith(".ckpt") or Path(reference).is_file():
        path = Path(reference)
    else:
        same_model = store.runs(f"tags.model = '{config['names']['model']}'")
        runs = same_model if reference == "latest" else [store.find_run(reference)]
        run_id = next((run.info.run_id for run in runs if has_checkpoint(run.info.run_id)), None)
        if run_id is None:
            raise FpcgError(f"resume={reference} finds no checkpoint of this model. Each epoch leaves one.")
        tracker.set_tags({"resumed_from": run_id})
        path = store.download(run_id, CHECKPOINT, tracker.artifacts)
    _check_checkpoint(path, task, config["trainer"]["max_epochs"])
    return path


def _check_checkpoint(path: Path, task: CancellerTask, max_epochs: int) -> None:
    try:
        content = torch.load(path, map_location="cpu", weights_only=True)
        weights, epochs, _ = content["state_dict"], content["epoch"] + 1, content["best"]
    except (pickle.UnpicklingError, RuntimeError, EOFError, LookupError, TypeError, ValueError) as error:
        raise FpcgError(f"{path} is damaged, or is not a weights-only checkpoint from 'fpcg run'.") from error
    try:
        task.load_state_dict(weights)
    except RuntimeError as error:
        raise FpcgError(
            f"{path} is of another model or size. Resume with the first run's settings."
        ) from error
    if epochs > max_epochs:
        raise FpcgError(f"The checkpoint has had {epochs} epochs. Set trainer.max_epochs to that or more.")
