"""Lightning's LearningRateFinder, run on a copy of the task before the training.

Inside the training, the scheduler would overwrite the rate that it finds, its trial steps would count as
epochs, and `trainer.max_epochs` would cut it short.
"""

import copy
from collections.abc import Callable
from typing import cast

from lightning.pytorch.callbacks import LearningRateFinder

from fpcg_ml.errors import FpcgError
from fpcg_ml.tracking.processes import say
from fpcg_ml.training.callback_checks import Configured
from fpcg_ml.training.loop import Loop
from fpcg_ml.training.settings import Settings
from fpcg_ml.training.tasks.base import Task

_SUSPECT_SHARE = 1 / 30
"""Lightning divides the loss's change by the rate's, so noise at a tiny rate often looks steepest."""


class SearchLoop(Loop):
    """Has no scheduler, validation or report, and ends when the finder has run."""

    def __init__(self, task: Task, optimizer: Settings) -> None:
        super().__init__(copy.deepcopy(task), optimizer, None, None, False, lambda *_: None)
        self.lr = self.learning_rate = optimizer["lr"]  # the finder insists on one of these

    def on_fit_start(self) -> None:
        self.trainer.should_stop = True

    def _finite(self, value: float, what: str) -> float:
        """The highest rates are meant to diverge."""
        return value


def rate_to_use(
    finder: Configured, configured_lr: float, log: Callable[[dict[str, float], int], None]
) -> float:
    """After the finder has run. Its curve and its suggestion go to `log`."""
    search, place = cast(LearningRateFinder, finder.callback).optimal_lr, finder.place
    if search is None:
        raise FpcgError("A LearningRateFinder can search only before the training. Do so in on_fit_start.")
    for step, (lr, loss) in enumerate(zip(search.results["lr"], search.results["loss"], strict=False)):
        log({"lr_finder/lr": lr, "lr_finder/loss": loss}, step)
    if finder.entry.get("early_stop_threshold", True) and any(loss < 0 for loss in search.results["loss"]):
        raise FpcgError(
            "LearningRateFinder takes a loss below zero, such as one in dB, for a divergence. "
            f"Set {place}.early_stop_threshold=null."
        )
    if (rate := search.suggestion()) is None:
        raise FpcgError(
            f"LearningRateFinder cannot suggest a rate from its {len(search.results['lr'])} steps. "
            f"Raise {place}.num_training_steps, or lower {place}.min_lr."
        )
    log({"lr_finder/suggestion": rate}, 0)
    used = rate if finder.entry.get("update_attr", True) else configured_lr
    say(f"LearningRateFinder suggests a rate of {rate:.3g}. The training uses {used:.3g}.")
    if rate < _SUSPECT_SHARE * configured_lr:
        say(f"Warning: so low a suggestion is often noise. See lr_finder/loss, and raise {place}.min_lr.")
    return used
