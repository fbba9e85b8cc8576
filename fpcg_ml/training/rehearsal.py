"""Trying a module and its loss on one batch, so that a mistake shows before the training and not after it."""

from functools import partial
from typing import Any

from fpcg_ml.errors import FpcgError
from fpcg_ml.tracking.processes import say
from fpcg_ml.tracking.user_code import users_errors
from fpcg_ml.training.tasks.base import Batch, Task
from fpcg_ml.training.tasks.beats import BeatsTask

_KEEPING_THE_RANGE = (
    *("View", "UnsafeView", "Squeeze", "Unsqueeze", "Transpose", "Permute", "Slice", "Select", "Clone"),
    *("Upsample", "Expand", "Repeat", "AvgPool", "MaxPool", "Adaptive", "Mean", "ConstantPad", "ToCopy"),
)
_SQUASHING = {"Sigmoid": "sigmoid", "Softmax": "softmax", "LogSoftmax": "softmax", "LogSigmoid": "sigmoid"}
_ON_PROBABILITIES = {"l1loss", "mseloss", "smoothl1loss", "huberloss", "bceloss", "binarycrossentropy"}
_ON_CLASSES = {"crossentropyloss", "crossentropy", "nllloss"}
_FOR_DETECTORS = {"bcewithlogitsloss", "binarycrossentropywithlogits", "bceloss", "binarycrossentropy"}


def check_loss(loss: Any, slot: str) -> None:
    """Refuse a loss of torch's, as a class or a function, that would run in this slot and teach nonsense."""
    makers = [loss.func] if isinstance(loss, partial) else type(loss).__mro__
    name = next((each.__name__ for each in makers if str(each.__module__).startswith("torch.")), "")
    kind = name.replace("_", "").lower()
    if slot == "detector" and kind in _ON_PROBABILITIES:
        raise FpcgError(
            f"A detector returns logits, and {name} would take them for probabilities. "
            "Use loss=bce, or a loss of your own that applies the sigmoid first."
        )
    if kind in _ON_CLASSES:
        advice = "loss=bce" if slot == "detector" else "loss=l1 or loss=mse"
        raise FpcgError(f"{name} chooses among classes, and a {slot} has none. Use {advice}.")
    if slot != "detector" and kind in _FOR_DETECTORS:
        raise FpcgError(f"{name} is for a detector. For a {slot}, use loss=l1 or loss=mse.")


def rehearse(task: Task, batch: Batch, name: str) -> None:
    """The export is tried too. `name` is the slot and its config, as in detector=mine."""
    modes = [(part, part.training) for part in task.module.modules()]
    task.module.eval()  # or BatchNorm would learn from it
    given = (
        f"x of shape {tuple(batch['x'].shape)}, which is (batch, channels, time)"
        if "x" in batch
        else "a batch"
    )
    with users_errors(f"{name} fails on {given}"):
        task.rehearse(batch)
        if isinstance(task, BeatsTask) and (last := _squashing(task.module(batch["x"]).grad_fn)):
            raise FpcgError(f"{name} ends in a {last}, but a detector returns logits. Remove the {last}.")
    for part, mode in modes:
        part.training = mode
    if task.not_exportable:
        say(f"{name} will be trained and scored, but is not exportable. {task.not_exportable}")


def _squashing(step: Any) -> str | None:
    """The sigmoid or softmax that an autograd graph ends in, if any, apart from changes of shape or rate."""
    while step is not None and step.name().startswith(_KEEPING_THE_RANGE):
        step = step.next_functions[0][0]
    return None if step is None else _SQUASHING.get(step.name().partition("Backward")[0])
