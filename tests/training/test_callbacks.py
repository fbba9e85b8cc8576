"""Lightning's own callbacks take effect on the weights that are scored, or are refused."""

import logging
from pathlib import Path

import pytest
import torch

import fpcg_ml
from fpcg_ml.errors import FpcgError
from fpcg_ml.training.callback_checks import checked_callbacks
from fpcg_ml.training.settings import Fit, Recipe
from fpcg_ml.training.tasks.beats import BeatsTask
from fpcg_ml.training.tasks.canceller import CancellerTask
from tests.training.networks import Backboned, Volume
from tests.training.test_own_code import weights
from tests.training.test_tasks import DETECTOR, OWN, history

pytestmark = pytest.mark.usefixtures("without_onnx")
BUILTIN = "lightning.pytorch.callbacks"
PRUNING = ("pruning_fn=l1_unstructured", "use_lottery_ticket_hypothesis=false")


def callback(name, *settings):
    place, target = f"callbacks.{name.rpartition('.')[2]}", name if "." in name else f"{BUILTIN}.{name}"
    return [f"{place}.{setting}" for setting in (f"_target_={target}", *settings)]


def trained(project, *arguments):
    project.fpcg("run", *DETECTOR, "trainer.max_epochs=3", *arguments)
    return project.runs()[-1]


def test_a_found_rate_trains_as_if_it_had_been_set(project):
    found = trained(project, *callback("LearningRateFinder", "min_lr=1e-4", "num_training_steps=20"))
    rate = found.data.metrics["lr_finder/suggestion"]
    assert float(found.data.params["optimizer.lr"]) == rate
    assert len(history(project, found, "lr_finder/loss")) > 12  # more steps than the training has
    given = trained(project, f"fit.lr={rate}")
    assert torch.equal(weights(found), weights(given))
    assert history(project, found, "val/loss") == history(project, given, "val/loss")


@pytest.mark.parametrize("validation", ["1.0", "0"])
def test_the_stochastic_average_is_kept(project, validation):
    averaging = callback(f"{OWN}.Averaging", "swa_lrs=0.003", "swa_epoch_start=1")
    run = trained(project, f"trainer.limit_val_batches={validation}", *averaging)
    if losses := history(project, run, "val/loss"):
        assert losses[3] < losses[4]  # the last epoch beats the average
    average = torch.load("average.pt")
    for name, kept in fpcg_ml.load_module("latest").named_parameters():
        assert torch.equal(kept, average[f"module.{name}"])


def test_weights_that_a_callback_sets_at_the_end_are_kept(project):
    kept = weights(trained(project, *callback(f"{OWN}.Rounding")))
    assert torch.equal(kept, kept.round(decimals=1))


@pytest.mark.parametrize(
    ("settings", "share"),
    [
        (["make_pruning_permanent=false"], 0.875),
        ([f"apply_pruning._target_={OWN}.second_epoch", "apply_pruning._partial_=true"], 0.5),
    ],
)
def test_pruned_weights_stay_zero(project, settings, share):
    pruning = callback("ModelPruning", *PRUNING, *settings)
    run = trained(project, *pruning)
    assert (weights(run) == 0).float().mean().item() == pytest.approx(share, abs=0.01)
    assert run.data.metrics["train/pruned"] == pytest.approx(100 * share, abs=1)
    assert "masks" in project.fpcg("run", *DETECTOR, *pruning, "resume=latest", code=1)


def test_a_schedule_ends_with_accumulation_and_monitors_speak_in_a_short_run(project, caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("lightning.pytorch"), "handlers", [caplog.handler])
    monitors = (*callback("LearningRateMonitor"), *callback("ModelSummary"))
    run = trained(project, *callback("GradientAccumulationScheduler", "scheduling={1:2}"), *monitors)
    assert run.data.metrics["train/lr"] == 0
    assert max(history(project, run, "lr-AdamW").values()) == 0.003
    assert "Trainable params" in caplog.text
    assert "GPU available" not in caplog.text


def test_a_backbone_stays_frozen(project):
    frozen = (f"detector._target_={OWN}.Backboned", "scheduler=none", *callback("BackboneFinetuning"))
    runs = [trained(project, *frozen, f"fit.lr={lr}") for lr in (0.01, 0.02)]
    first, second = (fpcg_ml.load_module(run.info.run_id) for run in runs)
    assert torch.equal(first.backbone.weight, second.backbone.weight)
    assert not torch.equal(first.rest[2].weight, second.rest[2].weight)


SWA = {"StochasticWeightAveraging": {"swa_lrs": 0.1}}
PRUNE = {"ModelPruning": {"pruning_fn": "l1_unstructured"}}


@pytest.mark.parametrize(
    ("callbacks", "settings", "fix"),
    [
        ({"BatchSizeFinder": {}}, {}, "Set fit.batch_size"),
        ({"BasePredictionWriter": {}}, {}, "load_module"),
        ({"LearningRateFinder": {}}, {"fit": Fit(lr=0.1)}, "update_attr=false"),
        (SWA, {"trainer": {"max_steps": 5}}, "runs to trainer.max_epochs"),
        (SWA | {"EarlyStopping": {"monitor": "val/loss"}}, {}, "runs to trainer.max_epochs"),
        (PRUNE, {}, "use_lottery_ticket_hypothesis=false"),
        (PRUNE, {"fit": Fit(keep_start=0.5)}, "fit.keep_start"),
        (PRUNE | {"WeightAveraging": {}}, {}, "each other's weights"),
        ({"BackboneFinetuning": {}}, {"scheduler": {"_target_": "any"}}, "scheduler=none"),
        ({"Timer": {}}, {"trainer": {"max_time": "00:00:01:00"}}, "trainer.max_time"),
        ({"OnExceptionCheckpoint": {"dirpath": "."}}, {}, "resume="),
        ({"GradientAccumulationScheduler": {"scheduling": {1: 2}}}, None, "accumulate_grad_batches"),
    ],
)
def test_a_callback_that_would_not_take_effect_is_refused(tmp_path, monkeypatch, callbacks, settings, fix):
    """`settings` of None stand for a stateful canceller."""
    monkeypatch.chdir(tmp_path)
    Path("on_exception.ckpt").touch()
    entries = {name: {"_target_": f"{BUILTIN}.{name}", **given} for name, given in callbacks.items()}
    recipe = Recipe(callbacks=entries, **(settings or {}))
    task = object.__new__(CancellerTask if settings is None else BeatsTask)
    task.module = Volume() if settings is None else Backboned()
    with pytest.raises(FpcgError, match=fix):
        checked_callbacks(recipe, task, recipe.asked_of_optimizer)
