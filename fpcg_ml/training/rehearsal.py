"""Trying a module and its loss on one batch, so that a mistake shows before the training and not after it."""

from typing import Any

from torch import nn

from fpcg_ml.errors import FpcgError
from fpcg_ml.tracking.processes import say
from fpcg_ml.tracking.user_code import users_errors
from fpcg_ml.training.tasks.base import Batch, Task
from fpcg_ml.training.tasks.beats import BeatsTask

_RESHAPING = ("View", "UnsafeView", "Squeeze", "Unsqueeze", "Transpose", "Permute", "Slice", "Clone")


def check_loss(loss: Any, slot: str) -> None:
    """Refuse a loss of torch's that would run in this slot, and teach nonsense."""
    if slot == "detector" and isinstance(loss, nn.L1Loss | nn.MSELoss | nn.BCELoss):
        raise FpcgError(
            f"A detector returns logits, and {type(loss).__name__} would take them for probabilities. "
            "Use loss=bce, or a loss of your own that applies the sigmoid first."
        )
    if slot != "detector" and isinstance(loss, nn.BCEWithLogitsLoss | nn.BCELoss):
        raise FpcgError(f"{type(loss).__name__} is for a detector. For a {slot}, use loss=l1 or loss=mse.")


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
        if isinstance(task, BeatsTask) and _is_a_sigmoid(task.module(batch["x"]).grad_fn):
            raise FpcgError(f"{name} ends in a sigmoid, but a detector returns logits. Remove the sigmoid.")
    for part, mode in modes:
        part.training = mode
    if task.not_exportable:
        say(f"{name} will be trained and scored, but is not exportable. {task.not_exportable}")


def _is_a_sigmoid(step: Any) -> bool:
    """Whether the last step of an autograd graph is one, apart from changes of shape."""
    while step is not None and step.name().startswith(_RESHAPING):
        step = step.next_functions[0][0]
    return step is not None and step.name().startswith("Sigmoid")
