"""One slot's torch module from its config to its stage: made, tried on a batch, trained and converted."""

import inspect
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import lightning
import numpy as np
import torch
from torch import nn

from fpcg_ml import catalog
from fpcg_ml.errors import FpcgError
from fpcg_ml.stages import Signals, Stage
from fpcg_ml.tracking.cache import cached_arrays, digest
from fpcg_ml.tracking.processes import say
from fpcg_ml.tracking.user_code import code_of, users_errors
from fpcg_ml.training import components, weights
from fpcg_ml.training.data import DataSource
from fpcg_ml.training.examples import Example
from fpcg_ml.training.fitting import FitContext
from fpcg_ml.training.loop import cast
from fpcg_ml.training.records import Record
from fpcg_ml.training.rehearsal import check_loss, rehearse
from fpcg_ml.training.settings import Fit, Recipe, Settings
from fpcg_ml.training.splits import all_women
from fpcg_ml.training.tasks.base import Defaults, Setup, Task
from fpcg_ml.training.tasks.beats import BeatsTask
from fpcg_ml.training.tasks.canceller import CancellerTask
from fpcg_ml.training.tasks.rate import RateTask
from fpcg_ml.training.tasks.waveform import WaveformTask
from fpcg_ml.training.trainer import Training, train
from fpcg_ml.training.windows import Feed, Windows

_NO_RECORDING = "No recording is left to train it on"
_MOST_PADDING = 2.0


def make_module(
    slot: str, config: Settings, stage: Any, from_scratch: bool = False
) -> tuple[nn.Module, type[Task]]:
    """A slot's module and the class of its task. `stage` is the configured one of a `layer`, or None."""
    if stage is None:
        with users_errors(f"{config['_target_']} cannot be made from its config"):
            module = catalog.instantiate(slot, config)
        if slot != "model":
            return module, BeatsTask if slot == "detector" else RateTask
        return module, CancellerTask if _takes_a_reference(module) else WaveformTask
    task = catalog.import_target(config["task"]) if config.get("task") else CancellerTask
    module = task.new_module(catalog.import_target(config["layer"]), stage, from_scratch)
    if config.get("torch_weights") and not from_scratch:
        weights.load_into(
            module, weights.read_file(catalog.weights_path(config["torch_weights"])), "its config"
        )
    return module, task


def task_defaults(slot: str, config: Settings) -> Defaults:
    """What a plain module trains with where its run says nothing."""
    module, kind = make_module(slot, config, None)
    return kind(module, Setup(Fit(), "", Signals.of(np.empty(0)), 0.0)).defaults


def _takes_a_reference(module: nn.Module) -> bool:
    second = [*inspect.signature(module.forward).parameters.values()][1:2]
    return any(
        each.kind <= each.POSITIONAL_OR_KEYWORD and (each.default is each.empty or each.name == "reference")
        for each in second
    )


def fit_slot(
    context: FitContext,
    slot: str,
    fitted: Sequence[str],
    data: DataSource,
    stage: Any,
    sensor: str,
    empty: Signals,
    budget_s: float,
) -> tuple[Task, Stage] | None:
    """The slot's task and new stage, or None if `stage` stays as configured."""
    recipe, tracker, name = context.recipe, context.tracker, context.slots.describe(slot)
    lightning.seed_everything(recipe.seed, verbose=False)
    module, kind = make_module(slot, context.slots.configs[slot], stage, recipe.init_from == "scratch")
    has_weights = weights.start_from(module, slot, fitted, context, is_layer=stage is not None)
    loss = next(iter(components.build_all("loss", recipe.loss)), None)
    if loss is not None and not kind.takes_loss:
        raise FpcgError(f"{name} has a loss of its own, which loss= cannot replace.")
    check_loss(loss, slot)
    task = kind(module, Setup(recipe.fit, sensor, empty, budget_s, stage, loss))
    recipe = _with_defaults(recipe, task.defaults)
    task.setup = replace(task.setup, fit=recipe.fit)

    is_listed = recipe.fit.stages is None or slot in recipe.fit.stages
    will_train = recipe.wants_training and any(p.requires_grad for p in module.parameters())
    if will_train and not is_listed and not has_weights:
        raise FpcgError(f"{name} has no weights. Add {slot} to fit.stages, or give it some with init_from.")
    if will_train and is_listed and _can_learn(task, context, name, has_weights):
        data, parts = _fed(data, task, recipe), data.split()
        task.women = all_women(parts["train"] + parts["val"])
        training = Training(
            task,
            recipe,
            tracker,
            slot,
            context.slots.names[slot],
            fitted,
            has_weights or not task.needs_training,
            context.recipe.asked_of_optimizer,
            all_women(parts["test"]),
        )
        is_shared = context.share and slot == "model" and data.cache_dir
        if recipe.fit.keep_start and not has_weights:
            raise FpcgError(f"fit.keep_start is for fine-tuning, and {name} starts untrained. Set init_from.")
        with weights.keeping_start(module, recipe.fit.keep_start or 0.0):
            (_train_once_for_all if is_shared else _train)(training, data, context)
        task.is_trained = True
    elif stage is not None and recipe.init_from in (None, "shipped"):
        return None
    else:
        if task.needs_training and not has_weights and any(p.requires_grad for p in module.parameters()):
            say(f"Warning: {name} is scored untrained. Train it, or give it weights with init_from.")
        data = _fed(data, task, recipe)

    module.cpu().eval()
    records = data.conditioned("val") if task.is_trained or (stage is None and has_weights) else ()
    with users_errors(f"{name} fails"):
        new_stage = task.to_stage(_whole(records))
    weights.log_weights(tracker, slot, module)
    tracker.log_metrics(task.learned_values(), prefix="trained/")
    for file_name, content in task.artifacts().items():
        tracker.log_file(f"trained/{file_name}", content)
    return task, new_stage


def _whole(records: Sequence[Record]) -> Iterator[Example]:
    """A generator, so that no recording is conditioned for a task that does not ask for it."""
    for record in records:
        yield record.whole()


def _with_defaults(recipe: Recipe, defaults: Defaults) -> Recipe:
    """The recipe with all that it leaves open taken from the task."""
    fit = replace(
        recipe.fit,
        **{
            key: getattr(recipe.fit, key) or getattr(defaults, key)
            for key in ("window_s", "batch_size", "clip_norm")
        },
    )

    def chosen(group: str) -> dict[str, Any]:
        own = dict(getattr(recipe, group) or {})
        return own if "_target_" in own else catalog.load_config(group, getattr(defaults, group)) | own

    optimizer, trainer = chosen("optimizer"), dict(recipe.trainer)
    optimizer["lr"] = fit.lr or optimizer.get("lr") or defaults.lr
    if trainer.get("max_epochs") is None:
        trainer["max_epochs"] = -1 if (trainer.get("max_steps") or -1) > 0 else defaults.max_epochs
    scheduler = next(iter(components.entries("scheduler", chosen("scheduler")).values()), None)
    augment = recipe.augment or catalog.load_config("augment", defaults.augment)
    return replace(
        recipe, fit=fit, optimizer=optimizer, scheduler=scheduler, trainer=trainer, augment=augment
    )


def _can_learn(task: Task, context: FitContext, name: str, has_weights: bool) -> bool:
    """Where it cannot, a module that works as it is is scored so, unless training was expressly asked for."""
    parts, recipe = context.data.split(), context.recipe
    obstacle = (
        task.obstacle([r.truth for r in parts["train"] + parts["val"]]) if parts["train"] else _NO_RECORDING
    )
    if obstacle is None:
        return True
    is_only_scored = context.data.protocol.kind == "test_only" and not recipe.resume
    was_asked = (
        recipe.resume or recipe.init_from or recipe.fit.stages or recipe.groups
    ) and not is_only_scored
    if was_asked or (task.needs_training and not has_weights):
        advice = " Training needs two women or more, or a test set of its own in test_data=." * (
            not (parts["train"] or context.data.test_data)
        )
        raise FpcgError(f"{name} cannot be trained. {obstacle}.{advice}")
    say(f"{name} is evaluated as configured. {obstacle}.")
    return False


def _fed(data: DataSource, task: Task, recipe: Recipe) -> DataSource:
    """The data module with loaders that serve this task."""
    augmentations = components.build_all("augment", recipe.augment)
    feed = Feed(task.item, task.teaches, None, task.slides, augmentations, recipe.fit.num_workers)
    if type(task).extras is not Task.extras:
        key = digest(type(task).__qualname__, code_of(task), task.setup.stage)
        feed = replace(feed, extras=task.extras, extras_key=key)
    return data.configured(feed=feed, window_s=recipe.fit.window_s, batch_size=recipe.fit.batch_size)


def _train(training: Training, data: DataSource, context: FitContext) -> None:
    task, name = training.task, context.slots.describe(training.slot)
    loader = data.train_dataloader()
    if not len(loader):
        raise FpcgError(
            f"The training recordings hold no window that {name} can learn from. See 'fpcg inspect'."
        )
    draws = loader.dataset.draws if isinstance(loader.dataset, Windows) else None
    window_s, longest_s = training.recipe.fit.window_s or 0, max(r.duration_s for r in data.recordings)
    if task.slides and not draws and window_s > _MOST_PADDING * longest_s:
        say(f"Warning: fit.window_s is {window_s:g} seconds, and no recording lasts over {longest_s:.3g}.")
    is_augmented = bool(components.entries("augment", training.recipe.augment))
    if draws and draws.extras_only and (is_augmented or not task.reads_extras_only):
        raise FpcgError(
            f"The drawn examples of these data suit no augment=, and not {name}. Set data.drawn=0."
        )
    task.setup = replace(task.setup, draws=draws)
    with users_errors(f"A batch for {name} cannot be made"):
        rows = [loader.dataset[index] for index in range(min(len(loader.dataset), loader.batch_size or 1))]
    rehearse(task, cast(loader.collate_fn(rows), task.module), name)
    is_cut = training.recipe.fit.truncation_s != Fit.truncation_s
    if is_cut and context.is_alone and not isinstance(task, CancellerTask):
        say(f"fit.truncation_s is for a stateful canceller, and has no effect on {name}.")
    validation = data.val_dataloader() if training.recipe.trainer.get("limit_val_batches") != 0 else None
    training.tracker.set_tags({"loss": task.objective})
    train(training, loader, validation or None, context.is_verbose)


def _train_once_for_all(training: Training, data: DataSource, context: FitContext) -> None:
    def trained() -> dict[str, Any]:
        _train(training, data, context)
        return weights.as_arrays(training.task.module)

    arrays = cached_arrays(
        data.cache_dir, digest("weights", context.share, data.fingerprint_of(data.recordings)), trained
    )
    weights.load_into(training.task.module, {key: torch.tensor(x) for key, x in arrays.items()}, "the cache")
