"""The Lightning task: truncated backpropagation through a stateful canceller."""

import copy
import math
from collections.abc import Iterator
from typing import Any

import torch
from lightning import LightningModule
from torch.utils import _pytree as pytree

from fpcg_ml.errors import DivergenceError

Batch = dict[str, torch.Tensor]
_FLOOR = 1e-6
_DB_PER_UNIT_RATIO = 10 / math.log(10)


class CancellerTask(LightningModule):
    """Trains `error, state = module(primary, reference, state)`, and ends on its best validation epoch.

    The loss, in dB, is 10 log10(mean((error - fetal)^2) / mean(fetal^2)) if `supervised`: minus the output
    SNR. Without truth it is 10 log10(mean(error^2) / mean(primary^2)), since all that the reference can
    explain is interference. The untrained module competes too, so training never worsens validation.
    """

    def __init__(
        self, module: torch.nn.Module, supervised: bool, lr: float, truncation: int, clip_norm: float
    ) -> None:
        super().__init__()
        self.module = module
        self.supervised = supervised
        self.lr = lr
        self.truncation = truncation
        self.clip_norm = clip_norm
        self.automatic_optimization = False
        self._seed = torch.initial_seed()
        self._best: dict[str, Any] = {"loss": math.inf, "weights": None}
        self._val_losses: list[torch.Tensor] = []

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.module.parameters(), self.lr)

    def training_step(self, batch: Batch, _: int) -> None:
        # Dropout and the like then draw the same numbers in a resumed run as in an unbroken one.
        torch.manual_seed(hash((self._seed, self.global_step, self.global_rank)))
        optimizer: Any = self.optimizers()
        batch = self._prepared(batch)
        self._solve(batch)
        whole = None if hasattr(self.module, "training_loss") else self._window_residual(batch)
        state, losses = None, []
        for piece in self._pieces(batch):
            if whole is None:
                arguments = (piece["primary"], piece["reference"], piece.get("fetal"), state)
                loss, state = self.module.training_loss(*arguments)  # type: ignore[operator]
            else:
                error, state = self.module(piece["primary"], piece["reference"], state)
                # The tangent of the window's loss. A piece's own decibels would neglect the bad stretches.
                excess = self._residual(error, piece, batch) / whole - 1
                loss = (10 * whole.log10() + _DB_PER_UNIT_RATIO * excess).mean()
            optimizer.zero_grad()
            if self._finite(loss, "loss").requires_grad:
                self.manual_backward(loss)
                self._finite(torch.nn.utils.clip_grad_norm_(self.parameters(), self.clip_norm), "gradient")
                optimizer.step()
            state = pytree.tree_map_only(torch.Tensor, torch.Tensor.detach, state)
            losses.append(loss.detach())
        loss = torch.stack(losses).mean() if whole is None else 10 * whole.log10().mean()
        count = len(batch["primary"])
        self.log("train/loss", loss, on_step=False, on_epoch=True, batch_size=count, sync_dist=True)

    def validation_step(self, batch: Batch, _: int) -> None:
        self._val_losses.append(10 * self._window_residual(self._prepared(batch)).log10())

    def on_validation_epoch_end(self) -> None:
        loss = float(self.trainer.strategy.reduce(torch.cat(self._val_losses).mean()))
        self._val_losses.clear()
        self.log("val/loss", loss, sync_dist=True)
        if loss < self._best["loss"]:
            self._best = {"loss": loss, "weights": copy.deepcopy(self.module.state_dict())}

    def on_train_end(self) -> None:
        if self._best["weights"] is not None:
            self.module.load_state_dict(self._best["weights"])

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["best"] = self._best

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self._best = checkpoint["best"]

    def _prepared(self, batch: Batch) -> Batch:
        """In the module's own precision, with a `target` that is as late as the module's output."""
        dtype = next(self.module.parameters()).dtype
        batch = {name: x.to(dtype) for name, x in batch.items() if name != "fetal" or self.supervised}
        delay, samples = getattr(self.module, "delay", 0), batch["valid"].shape[-1]
        target = batch["fetal"] if self.supervised else torch.zeros_like(batch["primary"])
        late = {"target": target, "valid": batch["valid"]}
        return batch | {name: torch.nn.functional.pad(x, (delay, 0))[:, :samples] for name, x in late.items()}

    def _pieces(self, batch: Batch) -> Iterator[Batch]:
        for start in range(0, batch["valid"].shape[-1], self.truncation):
            yield {name: x[..., start : start + self.truncation].contiguous() for name, x in batch.items()}

    def _residual(self, error: torch.Tensor, piece: Batch, window: Batch) -> torch.Tensor:
        """(batch,): a ratio of powers. The whole window sets the scale, as a short piece may hold no beat."""
        power = window["fetal" if self.supervised else "primary"].square().mean(-1, keepdim=True)
        scale = torch.where(power > 0, power, 1.0).sqrt()
        return ((error - piece["target"]) * piece["valid"] / scale).square().mean(-1) + _FLOOR

    @torch.no_grad()
    def _window_residual(self, batch: Batch) -> torch.Tensor:
        state, errors = None, []
        for piece in self._pieces(batch):
            error, state = self.module(piece["primary"], piece["reference"], state)
            errors.append(error)
        return self._finite(self._residual(torch.cat(errors, -1), batch, batch), "loss")

    @torch.no_grad()
    def _solve(self, batch: Batch) -> None:
        if hasattr(self.module, "solve"):
            self.module.solve(batch["primary"], batch["reference"])  # type: ignore[operator]
            # DDP averages gradients only, and each process has solved for its own batch.
            for parameter in self.module.parameters() if self.trainer.world_size > 1 else ():
                parameter.copy_(self.trainer.strategy.reduce(parameter.clone()))

    def _finite(self, value: torch.Tensor, what: str) -> torch.Tensor:
        if not torch.isfinite(value).all():
            raise DivergenceError(
                f"{type(self.module).__name__} diverged in epoch {self.current_epoch + 1}: its {what} is not "
                "finite. Lower fit.lr or the model's step size."
            )
        return value
