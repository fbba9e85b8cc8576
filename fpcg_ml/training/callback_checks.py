"""Refusing the callbacks that would fail in a run, or whose work it would lose without a word."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

from lightning.pytorch import callbacks as builtin
from torch import nn

from fpcg_ml.errors import FpcgError
from fpcg_ml.training import components
from fpcg_ml.training.settings import Recipe, Settings
from fpcg_ml.training.tasks.base import Task
from fpcg_ml.training.tasks.canceller import CancellerTask

_NEVER = {
    builtin.BatchSizeFinder: "needs loaders that it can resize, and a run's are fixed. "
    "Set fit.batch_size, or search it with 'fpcg tune'.",
    builtin.BasePredictionWriter: "would write nothing, as a run never calls Trainer.predict. "
    "Apply the network from fpcg_ml.load_module instead.",
}
_NOT_FOR_A_CANCELLER = {
    builtin.LearningRateFinder: "Search fit.lr with 'fpcg tune'.",
    builtin.GradientAccumulationScheduler: "Use trainer.accumulate_grad_batches.",
    builtin.StochasticWeightAveraging: "Use WeightAveraging or EMAWeightAveraging.",
    builtin.SpikeDetection: "Leave it out.",
}
_NEED_MANY_STEPS = (builtin.LearningRateFinder, builtin.StochasticWeightAveraging)
_SET_THE_WEIGHTS = (builtin.StochasticWeightAveraging, builtin.WeightAveraging, builtin.ModelPruning)


class Configured(NamedTuple):
    """A callback, its dotted place in the config, and its settings there."""

    callback: builtin.Callback
    place: str
    entry: Settings


def checked_callbacks(recipe: Recipe, task: Task, asked_of_optimizer: Settings) -> list[Configured]:
    """`recipe` leaves nothing open, and `asked_of_optimizer` is the user's part of its optimizer."""
    built = [
        Configured(components.build(place, entry), place, entry)
        for place, entry in components.entries("callbacks", recipe.callbacks).items()
    ]
    for each in built:
        if not isinstance(each.callback, builtin.Callback):
            raise FpcgError(f"callbacks must name a Lightning Callback, which {each.callback!r:.60} is not.")
        others = [other.callback for other in built if other is not each]
        for obstacle in _obstacles(each, others, recipe, task, bool(asked_of_optimizer.get("lr"))):
            raise FpcgError(f"{type(each.callback).__name__} {obstacle}")
    if recipe.trainer.get("fast_dev_run"):  # too short for these
        return [each for each in built if not isinstance(each.callback, _NEED_MANY_STEPS)]
    return built


def _obstacles(
    each: Configured, others: list[builtin.Callback], recipe: Recipe, task: Task, sets_lr: bool
) -> Iterator[str]:
    callback, place, entry = each
    yield from (why for kind, why in _NEVER.items() if isinstance(callback, kind))
    for kind, fix in _NOT_FOR_A_CANCELLER.items():
        if isinstance(callback, kind) and isinstance(task, CancellerTask):
            yield f"expects one step a batch, and a stateful canceller takes several. {fix}"
    for other in others:
        if isinstance(callback, _SET_THE_WEIGHTS) and isinstance(other, _SET_THE_WEIGHTS):
            yield f"and {type(other).__name__} would overwrite each other's weights. Keep one of them."
    match callback:
        case builtin.LearningRateFinder():
            if any(isinstance(other, builtin.LearningRateFinder) for other in others):
                yield "is listed twice. Keep one."
            if entry.get("update_attr", True) and sets_lr and not recipe.resume:
                yield f"would replace your learning rate. Leave that out, or set {place}.update_attr=false."
        case builtin.StochasticWeightAveraging():
            is_limited = recipe.trainer.get("max_time") or (recipe.trainer.get("max_steps") or -1) > 0
            can_stop = any(isinstance(other, builtin.EarlyStopping | builtin.Timer) for other in others)
            if is_limited or can_stop or recipe.trainer.get("max_epochs") == -1:
                yield (
                    "needs a training that runs to trainer.max_epochs. Leave out early stopping and limits "
                    "on steps or time, or use WeightAveraging or EMAWeightAveraging."
                )
        case builtin.ModelPruning():
            names = {name.rpartition(".")[2] for name, _ in task.module.named_parameters()}
            if names.isdisjoint(callback.PARAMETER_NAMES):
                yield "prunes parameters named weight or bias, and this module has none. Leave it out."
            if recipe.fit.keep_start:
                yield "sets weights to zero, and fit.keep_start would fill them in again. Keep one of them."
            rewinds = all(
                entry.get(key, True) is True for key in ("use_lottery_ticket_hypothesis", "apply_pruning")
            )
            if (
                rewinds
                and type(callback) is builtin.ModelPruning
                and not isinstance(entry.get("amount"), Mapping)
            ):
                yield (
                    "would reset the weights to their starting values after every epoch, also the last. "
                    f"Set {place}.use_lottery_ticket_hypothesis=false."
                )
        case builtin.BackboneFinetuning():
            if not isinstance(getattr(task.module, "backbone", None), nn.Module):
                yield f"needs a part named backbone. Give {type(task.module).__name__} that attribute."
            if recipe.scheduler:
                yield "sets the backbone's rate, which a scheduler cannot follow. Set scheduler=none."
        case builtin.Timer() if recipe.trainer.get("max_time"):
            yield "would overrule trainer.max_time. Keep one of them."
        case builtin.OnExceptionCheckpoint() if Path(callback.ckpt_path).exists() and not recipe.resume:
            yield f"would go on from {callback.ckpt_path}. Ask for that with resume=, or remove the file."
