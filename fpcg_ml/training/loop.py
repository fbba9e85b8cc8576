"""The Lightning modules that run a task, and end on its best validation epoch."""

import itertools
import math
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import torch
from lightning import LightningModule
from lightning.pytorch.callbacks import (
    GradientAccumulationScheduler,
    StochasticWeightAveraging,
    WeightAveraging,
)
from torch import Tensor
from torch.optim.lr_scheduler import ReduceLROnPlateau

from fpcg_ml.errors import DivergenceError, FpcgError
from fpcg_ml.tracking.processes import say
from fpcg_ml.training import components, pruning
from fpcg_ml.training.settings import Settings
from fpcg_ml.training.tasks.base import Batch, Task
from fpcg_ml.training.tasks.canceller import CancellerTask

Report = Callable[[dict[str, float], int], None]
"""Takes metrics and their epoch. Epoch 0 is the module before training."""
_Kind = TypeVar("_Kind")
_NO_BEST = {"loss": math.inf, "weights": None, "epoch": 0}


def cast(batch: Batch, module: torch.nn.Module) -> Batch:
    """Real numbers in the module's own precision."""
    dtype = next((p.dtype for p in module.parameters() if p.is_floating_point()), torch.float32)
    return {name: x.to(dtype) if x.is_floating_point() else x for name, x in batch.items()}


class Loop(LightningModule):
    """One step a batch. If `start_competes`, the starting weights are kept unless an epoch beats them."""

    def __init__(
        self,
        task: Task,
        optimizer: Settings,
        scheduler: Settings | None,
        validation: Iterable[Batch] | None,
        start_competes: bool,
        report: Report,
    ) -> None:
        super().__init__()
        self.module, self.task = task.module, task
        self.criterion = task.setup.loss  # so that a loss with weights or buffers follows the device
        self._optimizer, self._scheduler = optimizer, scheduler
        self._validation, self._start_competes, self._report = validation, start_competes, report
        self._seed = torch.initial_seed()
        self._best: dict[str, Any] = dict(_NO_BEST)
        self._sums: dict[str, list[float]] = {"train": [0.0, 0.0], "val": [0.0, 0.0]}
        self._validated: dict[str, Tensor] = {}
        """The weights that the last validation ran on."""
        self._stepped: dict[str, Tensor] = {}
        """The weights after the last batch, if that ended an epoch or the training."""
        self._names = set(self.module.state_dict())
        self._validated_step = self._epoch = self._span = self._pruned = 0
        self._has_begun = False
        self._schedule_interval = "epoch"

    @property
    def backbone(self) -> Any:
        """Where BackboneFinetuning looks for it."""
        return self.module.backbone

    def _callback(self, kind: type[_Kind]) -> _Kind | None:
        return next((each for each in self.trainer.callbacks if isinstance(each, kind)), None)  # type: ignore[attr-defined]

    def configure_optimizers(self) -> Any:
        groups = list(self.task.parameter_groups(self._optimizer["lr"]))
        of_the_loss = self.criterion.parameters() if isinstance(self.criterion, torch.nn.Module) else ()
        if learned := [parameter for parameter in of_the_loss if parameter.requires_grad]:
            groups += [{"params": learned}] if isinstance(groups[0], dict) else learned
        optimizer = components.build("optimizer", self._optimizer, groups)
        if not self._scheduler:
            return optimizer
        steps, rates = self._total_steps(), [group["lr"] for group in optimizer.param_groups]
        counts_steps = any(
            key in components.parameters_of(self._scheduler) and self._scheduler.get(key) is None
            for key in ("total_steps", "T_max")
        )
        self._schedule_interval = self._scheduler.get("interval") or ("step" if counts_steps else "epoch")
        if self._schedule_interval not in ("step", "epoch"):
            raise FpcgError(f"scheduler.interval must be step or epoch, not {self._schedule_interval!r}.")
        total = steps if self._schedule_interval == "step" else self._total_epochs()
        offered = {"total_steps": total, "T_max": total, "max_lr": rates}
        scheduler = components.build("scheduler", self._scheduler, optimizer, **offered)
        self._span = _span_of(scheduler)
        if isinstance(scheduler, ReduceLROnPlateau) and self._validation is None:
            raise FpcgError("scheduler=plateau watches the validation loss, and this run has none.")
        settings = {"scheduler": scheduler, "interval": self._schedule_interval}
        if self.automatic_optimization and isinstance(scheduler, ReduceLROnPlateau):
            every = self.trainer.check_val_every_n_epoch or 1
            settings |= {"monitor": "val/loss", "strict": False, "frequency": every}
        return {"optimizer": optimizer, "lr_scheduler": settings}

    def _total_steps(self) -> int:
        steps, epochs = self.trainer.estimated_stepping_batches, self.trainer.max_epochs or -1
        if epochs > 0 and (plan := self._callback(GradientAccumulationScheduler)):
            sizes = map(plan.get_accumulate_grad_batches, range(epochs))
            steps = min(steps, sum(math.ceil(self.trainer.num_training_batches / size) for size in sizes))
        return max(1, int(steps))

    def _total_epochs(self) -> int:
        epochs = self.trainer.max_epochs or -1
        return epochs if epochs > 0 else math.ceil(self._total_steps() / self.trainer.num_training_batches)

    def on_before_batch_transfer(self, batch: Batch, _: int) -> Batch:
        """Cast first, since Apple's GPUs have no float64."""
        return cast(batch, self.module)

    def on_train_start(self) -> None:
        self._validated_step, self._has_begun = self.global_step, True
        if (swa := self._callback(StochasticWeightAveraging)) and swa.swa_start >= swa.swa_end:
            raise FpcgError(
                "StochasticWeightAveraging would have fewer than two epochs to average. "
                "Raise trainer.max_epochs, or lower its swa_epoch_start."
            )
        if (scheduler := self.lr_schedulers()) and _span_of(scheduler) != self._span:
            raise FpcgError(
                f"The checkpoint's {type(scheduler).__name__} was planned for another length. "
                "Resume with the first run's length, or start a new schedule with init_from."
            )
        if self.global_step == 0 and self._validation is not None:
            self._validate_now(may_win=self._start_competes)

    def on_train_epoch_start(self) -> None:
        if (swa := self._callback(StochasticWeightAveraging)) and self.current_epoch > swa.swa_end:
            self.zero_grad()  # or the step that ends its pass for BatchNorm would move the average
        groups = self.trainer.optimizers[0].param_groups
        if len(getattr(self.lr_schedulers(), "base_lrs", groups)) != len(groups):
            raise FpcgError(
                "A callback gave the optimizer more weights, which its scheduler cannot follow. "
                "Set scheduler=none."
            )

    def on_train_batch_start(self, _: Batch, index: int) -> None:
        # Dropout and the like then draw the same numbers in a resumed run as in an unbroken one.
        seed = hash((self._seed, self.current_epoch, index, self.global_rank))
        # Seeding every kind of device takes a millisecond, even where there is none.
        (torch.default_generator.manual_seed if self.device.type == "cpu" else torch.manual_seed)(seed)
        self._epoch = self.current_epoch + 1

    def training_step(self, batch: Batch, _: int) -> Tensor | None:
        return self._counted("train", self.task.loss(batch), batch)

    def on_train_batch_end(self, _: Any, __: Batch, index: int) -> None:
        trainer = self.trainer
        is_last = index + 1 >= trainer.num_training_batches or 0 < trainer.max_steps <= self.global_step
        self._stepped = self._weights() if is_last or trainer.should_stop else {}

    def validation_step(self, batch: Batch, _: int) -> None:
        if not self._sums["val"][1]:  # now, since a callback may swap averaged weights in for the validation
            self._note_pruning()
            self._validated = self._weights()
        self._counted("val", self.task.loss(batch), batch)

    def on_validation_epoch_end(self) -> None:
        loss = self._mean("val")
        if not self.trainer.sanity_checking:
            self.log("val/loss", loss)
            self._judge(loss)

    def on_train_epoch_end(self) -> None:
        self._note_pruning()
        metrics = {
            "train/loss": self._mean("train"),
            "train/lr": self.trainer.optimizers[0].param_groups[0]["lr"],
        }
        self.log_dict(metrics)
        self._tell(metrics)

    def on_train_end(self) -> None:
        pruning.make_permanent(self.module, self._names)
        if changed := self._names ^ self.module.state_dict().keys():
            raise FpcgError(
                f"A callback added or removed {min(changed)}, so the weights no longer fit the network's "
                "config. Have it undo that in on_train_end, or make the change in the network's __init__."
            )
        # WeightAveraging has its average validated in every epoch, so the best of those is the one to keep.
        is_replaced = self._differs_from(self._stepped) and not self._callback(WeightAveraging)
        if self._has_swa_average() or is_replaced:
            self._keep_the_last()
        else:  # a limit on steps or time, sparse validation or averaging can leave weights that nobody judged
            self._keep_the_best(
                self._differs_from(self._validated) or self._validated_step != self.global_step
            )

    def on_fit_end(self) -> None:
        if not self._has_begun:  # Lightning skips the training's hooks if the checkpoint had finished it
            self._has_swa_average()
            self._keep_the_best(is_unjudged=self.global_step > 0)

    def _weights(self) -> dict[str, Tensor]:
        return pruning.plain_weights(self.module, self._names)

    def _differs_from(self, weights: dict[str, Tensor]) -> bool:
        return any(not torch.equal(x, weights.get(name, x)) for name, x in self.module.named_parameters())

    def _note_pruning(self) -> None:
        """Epochs with more weights must not win, or the pruning would be undone."""
        pruned = sum(int((mask == 0).sum()) for mask in pruning.masks_of(self.module, self._names).values())
        if pruned > self._pruned:
            self._pruned, self._best, self._validated_step = pruned, dict(_NO_BEST), -1
            self._tell({"train/pruned": 100 * pruned / sum(x.numel() for x in self.module.parameters())})

    def _has_swa_average(self) -> bool:
        """At the training's end. Raises FpcgError if one was asked for, and the module has not got it."""
        swa = self._callback(StochasticWeightAveraging)
        if swa and (swa.n_averaged is None or self.current_epoch < (self.trainer.max_epochs or 0)):
            raise FpcgError(
                "StochasticWeightAveraging gave no average, as the training stopped early or had no "
                "epoch left. Let it run its last epochs, or use WeightAveraging or EMAWeightAveraging."
            )
        return swa is not None

    def _keep_the_last(self) -> None:
        is_judged = self._validated_step == self.global_step and not self._differs_from(self._validated)
        if self._validation is not None and not is_judged:
            self._validate_now(may_win=False)
        if self.trainer.is_global_zero:
            say("Keeping the last weights, since a callback has set them.")

    def _keep_the_best(self, is_unjudged: bool) -> None:
        if is_unjudged and self._validation is not None:
            self._validate_now(may_win=True)
        if self._best["weights"] is not None:
            self.module.load_state_dict(self._best["weights"])
            self._tell({"best_epoch": self._best.get("epoch", math.nan)})

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        names = recipe_names(self._optimizer, self._scheduler)
        checkpoint |= {"best": self._best, "recipe": names, "optimizer": dict(self._optimizer)}
        checkpoint["is_pruned"] = bool(pruning.masks_of(self.module, self._names))

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self._best, self._epoch = checkpoint["best"], checkpoint["epoch"] + 1

    @torch.no_grad()
    def _validate_now(self, may_win: bool) -> None:
        assert self._validation is not None
        limit, count = self.trainer.limit_val_batches, len(self._validation)  # type: ignore[arg-type]
        batches = itertools.islice(
            self._validation, int(limit * count) if isinstance(limit, float) else limit
        )
        modes = [(part, part.training) for part in self.module.modules()]
        self.module.eval()
        with self.trainer.precision_plugin.val_step_context():
            for batch in batches:
                self.validation_step(
                    self.transfer_batch_to_device(cast(batch, self.module), self.device, 0), 0
                )
        for part, mode in modes:
            part.training = mode
        self._judge(self._mean("val"), may_win)

    def _judge(self, loss: float, may_win: bool = True) -> None:
        self._validated_step = self.global_step
        self._tell({"val/loss": loss})
        if may_win and loss < self._best["loss"]:
            self._best = {"loss": loss, "weights": self._validated, "epoch": self._epoch}

    def _tell(self, metrics: dict[str, float]) -> None:
        if self.trainer.is_global_zero:
            self._report(metrics, self._epoch)

    def _counted(self, part: str, loss: Tensor, batch: Batch) -> Tensor:
        if not isinstance(loss, Tensor) or loss.numel() != 1:
            given = f"shape {tuple(loss.shape)}" if isinstance(loss, Tensor) else f"a {type(loss).__name__}"
            raise FpcgError(f"The loss must return a tensor of one number, such as a mean, and not {given}.")
        rows = len(next(iter(batch.values())))
        self._sums[part][0] += rows * self._finite(loss.item(), "loss")
        self._sums[part][1] += rows
        return loss

    def _mean(self, part: str) -> float:
        """Of all processes, since the last call."""
        total, rows = self._sums[part]
        self._sums[part] = [0.0, 0.0]
        if self.trainer.world_size > 1:
            sums = torch.tensor([total, rows], device=self.device)
            total, rows = self.trainer.strategy.reduce(sums, reduce_op="sum").tolist()
        return total / rows if rows else math.nan

    def _finite(self, value: float, what: str) -> float:
        if not math.isfinite(value):
            raise DivergenceError(
                f"{type(self.module).__name__} diverged in epoch {self.current_epoch + 1}: its {what} is not "
                "finite. Lower fit.lr or the model's step size."
            )
        return value


class TruncatedLoop(Loop):
    """One step for each piece of a window, so it steps, clips and accumulates by hand."""

    task: CancellerTask

    def __init__(self, *arguments: Any, clip_norm: float, accumulation: int, pieces: int) -> None:
        super().__init__(*arguments)
        self.automatic_optimization = False
        self._clip_norm, self._accumulation, self._pieces = clip_norm, accumulation, pieces
        self._gathered = 0

    def _total_steps(self) -> int:
        self.trainer.estimated_stepping_batches  # noqa: B018 - has Lightning count the batches
        steps = math.ceil(self.trainer.num_training_batches * self._pieces / self._accumulation)
        limits = (steps * (self.trainer.max_epochs or -1), self.trainer.max_steps)
        return min((limit for limit in limits if limit > 0), default=1)

    def training_step(self, batch: Batch, _: int) -> None:
        if self.task.solve(batch) and self.trainer.world_size > 1:
            # DDP averages gradients only, and each process has solved for its own batch.
            for parameter in self.module.parameters():
                parameter.data.copy_(self.trainer.strategy.reduce(parameter.detach().clone()))
        for loss in self.task.piece_losses(batch):
            if self._counted("train", loss, batch).requires_grad:
                self.manual_backward(loss / self._accumulation)
                self._gathered += 1
            if self._gathered == self._accumulation:
                self._step()
            if self.global_step == self.trainer.max_steps:
                return
        if self._gathered and self.trainer.is_last_batch:
            self._step()

    def _step(self) -> None:
        optimizer: Any = self.optimizers()
        self._finite(float(torch.nn.utils.clip_grad_norm_(self.parameters(), self._clip_norm)), "gradient")
        optimizer.step()
        optimizer.zero_grad()
        self._gathered = 0
        self._advance_schedule("step")

    def on_train_epoch_end(self) -> None:
        super().on_train_epoch_end()
        self._advance_schedule("epoch")

    def _judge(self, loss: float, may_win: bool = True) -> None:
        super()._judge(loss, may_win)
        if isinstance(scheduler := self.lr_schedulers(), ReduceLROnPlateau):
            scheduler.step(loss)

    def _advance_schedule(self, interval: str) -> None:
        scheduler: Any = self.lr_schedulers()
        if scheduler and interval == self._schedule_interval and not isinstance(scheduler, ReduceLROnPlateau):
            scheduler.step()


def _span_of(scheduler: Any) -> int:
    """The length that a scheduler keeps in its state, if any."""
    return getattr(scheduler, "total_steps", getattr(scheduler, "T_max", 0))


def recipe_names(optimizer: Settings, scheduler: Settings | None) -> list[str]:
    """What a checkpoint's optimizer and scheduler states belong to."""
    return [optimizer["_target_"], scheduler["_target_"] if scheduler else "no scheduler"]
