"""How a module is trained, as checked values. Imports no torch, so that a mistake shows at once."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from fpcg_ml.errors import FpcgError

SLOTS = ("model", "detector", "rate")
"""The stages that can be trained, in the order in which they are."""
GROUPS = ("optimizer", "scheduler", "loss", "augment", "callbacks", "logger")
_REPLACED_TRAINER_KEYS = {
    "gradient_clip_val": "Use fit.clip_norm.",
    "callbacks": "Use callbacks=NAME.",
    "logger": "Use logger=NAME.",
    "limit_test_batches": "Every test record is scored whole. Choose fewer with data.records.",
}
_LOSSES = ("auto", "supervised", "beats", "truth_free")

FILLED_IN = ("fit.", "optimizer.", "trainer.")
"""A training logs the values that its task chose under these, beside those that the user gave."""

Settings = Mapping[str, Any]
"""The open part of a config: a `_target_`, and whatever arguments that takes."""


def check_whole(name: str, value: Any, least: int) -> None:
    if type(value) is not int or not least <= value < 2**32:
        raise FpcgError(f"{name} must be a whole number of at least {least}, not {value!r}.")


def check_positive(name: str, value: Any) -> None:
    if type(value) not in (int, float) or not 0 < value < math.inf:
        raise FpcgError(f"{name} must be a positive number, not {value!r}.")


def weights_artifact(slot: str) -> str:
    """Where a run keeps the torch weights of a slot."""
    return f"trained/{slot}.safetensors"


@dataclass(frozen=True)
class Fit:
    """The keys under `fit`, which conf/config.yaml explains. None leaves the choice to the task."""

    stages: list[str] | None = None
    loss: str = "auto"
    lr: float | None = None
    batch_size: int | None = None
    window_s: float | None = None
    truncation_s: float = 5.0
    clip_norm: float | None = None
    num_workers: int = 0
    lookahead_s: float | None = None
    threshold: float | None = None
    stiffness: float | None = None
    keep_start: float | None = None

    def __post_init__(self) -> None:
        for name in ("lr", "window_s", "truncation_s", "clip_norm", "lookahead_s", "threshold"):
            if (value := getattr(self, name)) is not None or name == "truncation_s":
                check_positive(f"fit.{name}", value)
        if self.stiffness not in (None, 0):
            check_positive("fit.stiffness", self.stiffness)
        if self.batch_size is not None:
            check_whole("fit.batch_size", self.batch_size, 1)
        check_whole("fit.num_workers", self.num_workers, 0)
        if (share := self.keep_start) is not None and not (type(share) in (int, float) and 0 <= share < 1):
            raise FpcgError(f"fit.keep_start must be a share from 0 to below 1, not {share!r}.")
        if (self.threshold or 0) >= 1:
            raise FpcgError(f"fit.threshold is a probability, and must lie below 1, not {self.threshold}.")
        if self.loss not in _LOSSES:
            raise FpcgError(
                f"There is no fit.loss {self.loss!r}. Choose one of: {', '.join(_LOSSES)}. "
                "A loss function is chosen with loss=NAME."
            )
        if not isinstance(self.stages, list | None) or any(s not in SLOTS for s in self.stages or ()):
            raise FpcgError(f"fit.stages must list some of {', '.join(SLOTS)}, as in fit.stages=[detector].")


@dataclass(frozen=True)
class Recipe:
    """All the keys of a run that say how to train. A group that is None is left to the task."""

    seed: int = 0
    fit: Fit = field(default_factory=Fit)
    trainer: Settings = field(default_factory=dict)
    optimizer: Settings | None = None
    scheduler: Settings | None = None
    loss: Settings | None = None
    augment: Settings | None = None
    callbacks: Settings | None = None
    logger: Settings | None = None
    init_from: str | None = None
    resume: str | None = None

    def __post_init__(self) -> None:
        check_whole("seed", self.seed, 0)
        if self.trainer.get("max_epochs") not in (None, -1):  # -1 is no limit
            check_whole("trainer.max_epochs", self.trainer["max_epochs"], 0)
        if (lr := (self.optimizer or {}).get("lr")) is not None:
            check_positive("optimizer.lr", lr)
        for key in _REPLACED_TRAINER_KEYS.keys() & self.trainer.keys():
            raise FpcgError(f"trainer.{key} cannot be set. {_REPLACED_TRAINER_KEYS[key]}")
        if self.trainer.get("num_nodes", 1) != 1:
            raise FpcgError("One fit runs on one machine. Spread a sweep over several with hydra/launcher.")
        if not str(self.trainer.get("strategy", "auto")).startswith(("auto", "ddp")):
            raise FpcgError("The only trainer.strategy is ddp, which trainer.devices=2 or more chooses.")
        names_a_start = self.init_from not in (None, "scratch")
        if self.resume and names_a_start and not self.fit.keep_start:
            raise FpcgError("init_from starts a new training, and resume goes on with one. Set only one.")
        if self.resume and self.fit.keep_start and not names_a_start:
            raise FpcgError(
                "A checkpoint lacks the start that fit.keep_start needs. Repeat the first init_from."
            )

    @property
    def wants_training(self) -> bool:
        return bool(self.resume) or 0 not in (self.trainer.get("max_epochs"), self.trainer.get("max_steps"))

    @property
    def groups(self) -> list[str]:
        """The training groups that the run sets."""
        return [group for group in GROUPS if getattr(self, group)]

    @property
    def asked_of_optimizer(self) -> Settings:
        """The optimizer's settings that the run gives, with `fit.lr` among them."""
        return dict(self.optimizer or {}) | ({"lr": self.fit.lr} if self.fit.lr else {})

    @property
    def is_explicit(self) -> bool:
        """Whether the run says anything about how long or how to train."""
        lengths = (self.trainer.get(key) for key in ("max_epochs", "max_steps", "max_time", "fast_dev_run"))
        return bool(any(lengths) or self.groups or self.fit.lr or self.resume)
