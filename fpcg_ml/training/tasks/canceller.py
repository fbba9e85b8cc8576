"""`error, state = module(primary, reference, state)` in the `model=` slot: truncated backpropagation."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils import _pytree as pytree

from fpcg_ml.errors import FpcgError
from fpcg_ml.extractors.canceller import Canceller
from fpcg_ml.extractors.kalman import LearnedCanceller
from fpcg_ml.models.onnx_export import NotExportableError
from fpcg_ml.recording import Truth
from fpcg_ml.runtime.probe import probe_signals
from fpcg_ml.stages import RATE_HZ, Stage
from fpcg_ml.training.examples import Example
from fpcg_ml.training.export import PROBE_SAMPLES, canceller_stage, exported_canceller, frozen
from fpcg_ml.training.tasks import losses
from fpcg_ml.training.tasks.base import Batch, Defaults, Setup, Task
from fpcg_ml.training.windows import canceller_item

_LAYER_LR = 0.05
_DB_PER_UNIT_RATIO = 10 / math.log(10)
_MUTING_TOLERANCE = 0.05
_LATE = ("target", "valid", "near", "known")
"""The parts of a batch that go with the module's output, and so share its delay."""


@dataclass(frozen=True)
class Declared:
    """The attributes that a canceller may have, and what holds where it has not."""

    delay: int = 0
    """How many samples late its output comes."""
    needs_truth: bool = False
    """Whether it may learn from the clean fetal signal only."""
    learning_rate: float | None = None
    training_loss: Any = None
    """`loss, state = training_loss(primary, reference, fetal, state)`, in place of the task's loss."""
    solve: Any = None
    """`solve(primary, reference)` sets the weights that have a closed form, before each batch."""
    to_stage: Any = None
    """Gives a stage of its own, in place of the ONNX one."""
    settings: Any = dict
    artifacts: Any = dict

    @classmethod
    def by(cls, module: nn.Module) -> "Declared":
        return cls(
            **{each.name: getattr(module, each.name) for each in fields(cls) if hasattr(module, each.name)}
        )


class CancellerTask(Task):
    """With e the output, f the clean fetal signal and d the primary signal, the loss in dB is:

    - `supervised`: 10 log10(mean((e - f)^2) / mean(f^2)), minus the output SNR;
    - `beats`: 10 log10 of e's energy over its energy at the labelled beats;
    - `truth_free`: 10 log10(mean(e^2) / mean(d^2)), since all that the reference explains is interference.
    """

    takes_loss = True
    slides = False
    needs_training = False
    objective = "supervised"

    def __init__(self, module: nn.Module, setup: Setup) -> None:
        super().__init__(module, setup)
        self.declared = Declared.by(module)
        # A tight limit on the gradient would mute the stretches that matter most.
        usual = Defaults(60.0, 8, 3, "adam", scheduler="none", clip_norm=100.0)
        lr = self.declared.learning_rate or (usual.lr if setup.stage is None else _LAYER_LR)
        self.defaults = replace(usual, lr=lr)
        self._truncation = max(1, round(setup.fit.truncation_s * RATE_HZ))

    @classmethod
    def new_module(cls, layer: Any, stage: Any, from_scratch: bool) -> nn.Module:
        """A canceller's settings are no weights, so from scratch only its networks are new."""
        module = layer.from_stage(stage)
        if from_scratch and isinstance(stage, LearnedCanceller):
            return layer(learned=True, **module.settings())
        return module

    def obstacle(self, truths: Sequence[Truth]) -> str | None:
        asked, declared = self.setup.fit.loss, self.declared
        self.objective = losses.choose_target(asked, truths)
        if declared.needs_truth and self.objective != "supervised":
            if asked == "auto":
                return "The model learns only from the clean fetal signal, which these recordings lack"
            raise FpcgError(f"fit.loss={asked} would teach this model to mute the fetus. Use supervised.")
        if self.setup.loss and (self.objective != "supervised" or declared.training_loss):
            raise FpcgError(
                "loss= needs the clean fetal signal, and a model with no training_loss of its own."
            )
        if declared.training_loss and self.objective == "beats":
            if asked == "beats":
                raise FpcgError("fit.loss=beats cannot replace the model's own training_loss. Use auto.")
            self.objective = "truth_free"
        if self._could_mute():
            return "With no truth, the model would learn to mute the signal (fit.loss=truth_free insists)"
        return None

    def _could_mute(self) -> bool:
        """Whether `auto` has chosen the truth-free loss for a module that does more than subtract."""
        is_unchosen = self.setup.fit.loss == "auto" and not self.declared.training_loss
        if not (self.objective == "truth_free" and is_unchosen and self.setup.stage is None):
            return False
        module, dtype = frozen(self.module)
        probe = probe_signals(len(self.setup.empty.thoracic), PROBE_SAMPLES)
        primary, reference = (torch.tensor(x, dtype=dtype) for x in (probe.abdominal, probe.thoracic[None]))
        # What subtracts a function of the reference passes on all else that it is given.
        passed = module(primary, 0 * reference, None)[0] - module(0 * primary, 0 * reference, None)[0]
        delay = self.declared.delay
        change = passed[:, delay:] - primary[:, : PROBE_SAMPLES - delay]
        return bool(change.norm() > _MUTING_TOLERANCE * primary.norm())

    def teaches(self, example: Example) -> bool:
        return bool((losses.near_beats(example) if self.objective == "beats" else example.valid).any())

    def item(self, example: Example) -> dict[str, np.ndarray]:
        if self.objective == "beats":
            return canceller_item(example) | {"near": losses.near_beats(example), "known": example.known}
        return canceller_item(example)

    def rehearse(self, batch: Batch) -> None:
        if not self.declared.to_stage:
            self._own_stage()
            self.loss({name: x[:1, ..., : self._truncation] for name, x in batch.items()})

    def loss(self, batch: Batch) -> Tensor:
        batch = self._prepared(batch)
        if self.declared.training_loss:
            return torch.stack(list(self._own_losses(batch))).mean()
        error = torch.cat([error for error, _ in self._errors(batch)], -1)
        if self.setup.loss:
            return self.setup.loss(error * batch["valid"], batch["target"])
        worse, better = self._energies(error, batch, batch)
        return 10 * (worse / better).log10().mean()

    @torch.no_grad()
    def solve(self, batch: Batch) -> bool:
        """Set the weights that have a closed form. Says whether there are any."""
        if self.declared.solve:
            self.declared.solve(batch["primary"], batch["reference"])
        return bool(self.declared.solve)

    def piece_losses(self, batch: Batch) -> Iterator[Tensor]:
        """A loss for each `fit.truncation_s` of the window. A step may come before the next is made."""
        batch = self._prepared(batch)
        if self.declared.training_loss:
            yield from self._own_losses(batch)
        elif self.setup.loss:
            for error, piece in self._errors(batch):
                yield self.setup.loss(error * piece["valid"], piece["target"])
        else:
            # The tangent of the window's loss. A piece's own decibels would neglect the bad stretches.
            whole = None
            if batch["valid"].shape[-1] > self._truncation:
                with torch.no_grad():
                    whole = self._energies(torch.cat([e for e, _ in self._errors(batch)], -1), batch, batch)
            for error, piece in self._errors(batch):
                worse, better = self._energies(error, piece, batch)
                all_worse, all_better = whole or (worse.detach(), better.detach())
                excess = worse / all_worse - better / all_better
                yield (10 * (all_worse / all_better).log10() + _DB_PER_UNIT_RATIO * excess).mean()

    def _prepared(self, batch: Batch) -> Batch:
        """With a `target`, and with all that goes with the output as late as the output."""
        batch = {name: x for name, x in batch.items() if name != "fetal" or self.objective == "supervised"}
        batch["target"] = batch.get("fetal", torch.zeros_like(batch["primary"]))
        delay, samples = self.declared.delay, batch["valid"].shape[-1]
        late = {name: nn.functional.pad(batch[name], (delay, 0)) for name in _LATE if name in batch}
        return batch | {name: x[:, :samples] for name, x in late.items()}

    def _pieces(self, batch: Batch) -> Iterator[Batch]:
        for start in range(0, batch["valid"].shape[-1], self._truncation):
            yield {name: x[..., start : start + self._truncation].contiguous() for name, x in batch.items()}

    def _errors(self, batch: Batch) -> Iterator[tuple[Tensor, Batch]]:
        state = None
        for piece in self._pieces(batch):
            error, state = self.module(piece["primary"], piece["reference"], _detached(state))
            yield error, piece

    def _own_losses(self, batch: Batch) -> Iterator[Tensor]:
        state = None
        for piece in self._pieces(batch):
            arguments = (piece["primary"], piece["reference"], piece.get("fetal"), _detached(state))
            loss, state = self.declared.training_loss(*arguments)
            yield loss

    def _energies(self, error: Tensor, piece: Batch, window: Batch) -> tuple[Tensor, Tensor]:
        """(batch,) each: the loss is their ratio. The window sets the scale, as a piece may hold no beat."""
        if self.objective == "beats":
            pieces_per_window = window["valid"].shape[-1] / error.shape[-1]
            error = error * math.sqrt(pieces_per_window)
            return losses.beat_energies(error, window["primary"], piece["near"], piece["known"])
        scale = window["fetal" if self.objective == "supervised" else "primary"]
        ratio = losses.residual_ratio((error - piece["target"]) * piece["valid"], scale)
        return ratio, torch.ones_like(ratio)

    def to_stage(self, validation: Iterable[Example]) -> Stage:
        if self.is_trained and self._could_mute():
            raise FpcgError(
                "With no truth to learn from, the model has learned to turn the signal down. "
                "Give it beat labels or the clean fetal signal, or insist with fit.loss=truth_free."
            )
        return self.declared.to_stage() if self.declared.to_stage else self._own_stage()

    def _own_stage(self) -> Stage:
        stage = canceller_stage(self.module, len(self.setup.empty.thoracic))
        if self.not_exportable is None:
            try:
                return exported_canceller(stage)
            except NotExportableError as error:
                self.not_exportable = str(error)
        return stage

    def learned_values(self) -> dict[str, float]:
        return self.declared.settings()

    def artifacts(self) -> dict[str, Any]:
        return self.declared.artifacts()

    def probe(self, stage: Stage) -> dict[str, np.ndarray]:
        """Empty for a module that `solve`s for each recording, as ANFIS does: its stage makes its own fit."""
        if self.declared.solve:
            return {}
        probe = probe_signals(len(self.setup.empty.thoracic), PROBE_SAMPLES)
        module, dtype = frozen(self.module)
        inputs = (torch.as_tensor(signal, dtype=dtype) for signal in (probe.abdominal, probe.thoracic[None]))
        # An adaptive layer learns from the silence that fills its delay, so its stage must hear that too.
        lead_in = stage.delay if isinstance(stage, Canceller) else 0
        output = module(*inputs, None)[0][0, self.declared.delay - lead_in :]
        return {
            "layer_input": np.pad(np.vstack([probe.abdominal, probe.thoracic]), ((0, 0), (lead_in, 0))),
            "layer_output": output.double().contiguous().numpy(),
        }


def _detached(state: Any) -> Any:
    return pytree.tree_map_only(Tensor, Tensor.detach, state)
