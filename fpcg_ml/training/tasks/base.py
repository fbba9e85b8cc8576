"""The Task interface: all that the training loop knows about a module."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from torch import Tensor, nn

from fpcg_ml.recording import Recording, Truth
from fpcg_ml.stages import Signals, Stage
from fpcg_ml.training.examples import Draws, Example
from fpcg_ml.training.settings import Fit

Batch = dict[str, Tensor]


@dataclass(frozen=True)
class Defaults:
    """What a task trains with where the run's config says nothing. The names are those of configs."""

    window_s: float = 4.0
    batch_size: int = 16
    max_epochs: int = 30
    optimizer: str = "adamw"
    lr: float = 0.003
    scheduler: str = "cosine"
    clip_norm: float = 5.0
    augment: str = "none"


@dataclass(frozen=True)
class Setup:
    """Where a module stands in its run."""

    fit: Fit
    sensor: str
    empty: Signals
    """No samples, but the channels that the stages before it give."""
    budget_s: float
    """How much of the 3 s of look-ahead the stages before it leave."""
    stage: Any = None
    """For a `layer`, the stage as its config describes it. None for a plain module."""
    loss: Callable[..., Tensor] | None = None
    """The run's `loss=`, if the task `takes_loss`."""
    draws: Draws | None = None
    """What the module trains on, if the data module draws fresh examples. Set when training begins."""


class Task(ABC):
    """Turns examples into batches, a batch into a loss, and the trained module into a stage.

    A plain module gets its task from its slot. A shipped stage names its own with `task:` beside `layer:`.
    A task goes to loader workers and to other processes, so it must be picklable.
    """

    defaults = Defaults()
    takes_loss: ClassVar[bool] = False
    """Whether it uses `setup.loss`. If not, `loss=` is refused."""
    slides: ClassVar[bool] = True
    """Whether training windows lie anywhere, padded at a recording's ends. If not, they lie on a grid."""
    needs_training: ClassVar[bool] = True
    """Whether a module without given weights is of no use untrained. If not, it competes as epoch 0."""
    reads_extras_only: ClassVar[bool] = False
    """Whether it can learn from `Draws` that are `extras_only`."""
    objective = "labels"
    """The run's `loss` tag."""

    def __init__(self, module: nn.Module, setup: Setup) -> None:
        self.module = module
        self.setup = setup
        self.is_trained = False
        self.women: set[str] = set()
        """Those whom its training has heard, also before a resume."""
        self.not_exportable: str | None = None
        """Why ONNX cannot hold the module, once that is known."""

    @classmethod
    def new_module(cls, layer: Any, stage: Any, from_scratch: bool) -> nn.Module:
        """The module of a `layer`. Its config's `torch_weights` are loaded next, unless `from_scratch`."""
        return layer() if from_scratch else layer.from_stage(stage)

    def obstacle(self, truths: Sequence[Truth]) -> str | None:
        """Why these recordings cannot train the module, if so. A task may choose its target here."""
        if any(truth.beats_s is not None for truth in truths):
            return None
        return "It learns from beat labels, which these recordings lack"

    def extras(self, recording: Recording, signals: Signals) -> dict[str, np.ndarray]:
        """Arrays (time,) or (rows, time), made once for a whole recording, cached, and cut into examples."""
        return {}

    def teaches(self, example: Example) -> bool:
        """Whether a window gives any loss. Those that do not are left out."""
        return bool(example.known.any())

    @abstractmethod
    def item(self, example: Example) -> dict[str, np.ndarray]:
        """One row of a batch. Real numbers are cast to the module's precision afterwards."""

    @abstractmethod
    def loss(self, batch: Batch) -> Tensor:
        """The scalar that training lowers, and that picks the best epoch on the validation windows."""

    def rehearse(self, batch: Batch) -> None:
        """Try one batch before any training. Raises FpcgError if the module does not suit the task."""
        self.loss(batch)

    def parameter_groups(self, lr: float) -> Iterable[Any]:
        """The optimizer's first argument."""
        return [parameter for parameter in self.module.parameters() if parameter.requires_grad]

    @abstractmethod
    def to_stage(self, validation: Iterable[Example]) -> Stage:
        """The module, now on the CPU and in eval mode, as a stage.

        `validation` gives each validation recording whole, for calibration. It is empty if nothing trained.
        """

    def learned_values(self) -> dict[str, float]:
        """Numbers to log under `trained/`, after `to_stage`."""
        return {}

    def artifacts(self) -> dict[str, Any]:
        """Text and matplotlib figures to keep under `trained/`, by file name."""
        return {}

    def probe(self, stage: Stage) -> dict[str, np.ndarray]:
        """An extractor's `layer_input` and `layer_output`, which `fpcg export` holds the stage against."""
        return {}
