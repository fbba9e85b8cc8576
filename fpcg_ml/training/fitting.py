"""A run's pipeline, with its modules trained in order, each on what the stages before it give."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from fpcg_ml import catalog
from fpcg_ml.errors import FpcgError
from fpcg_ml.recording import Layout
from fpcg_ml.runtime.pipeline import Pipeline, build_pipeline, reference_builders
from fpcg_ml.stages import MAX_LOOKAHEAD_S, Detector, Extractor, FrontEnd, RateEstimator, Signals
from fpcg_ml.tracking.processes import say
from fpcg_ml.tracking.tracker import Tracker
from fpcg_ml.training.data import DataSource, plainest_layout
from fpcg_ml.training.settings import SLOTS, Fit, Recipe
from fpcg_ml.training.slots import Slots, is_plain_module, slots_to_fit

if TYPE_CHECKING:
    from fpcg_ml.training.tasks.base import Task

_KINDS = {"model": Extractor, "detector": Detector, "rate": RateEstimator}


@dataclass(frozen=True)
class Fitted:
    """A pipeline, a layout that it takes, and the task of each slot that has a torch module."""

    pipeline: Pipeline
    layout: Layout
    tasks: dict[str, "Task"] = field(default_factory=dict)
    layer_probe: dict[str, np.ndarray] = field(default_factory=dict)

    @property
    def not_exportable(self) -> str | None:
        """Why ONNX cannot hold one of the modules, if it cannot."""
        refused = (task for task in self.tasks.values() if task.not_exportable)
        return next((f"{type(task.module).__name__}: {task.not_exportable}" for task in refused), None)


@dataclass(frozen=True)
class FitContext:
    """What all slots of a run share. Runs with one `share` key train their model only once between them."""

    slots: Slots
    recipe: Recipe
    data: DataSource
    tracker: Tracker
    is_verbose: bool = True
    share: str | None = None
    is_alone: bool = True
    """False in a sweep, where a setting that this run has no use for may serve another."""


def fit_pipeline(context: FitContext) -> Fitted:
    """Only training and validation recordings are looked at."""
    slots, data, parts = context.slots, context.data, context.data.split()
    layout = plainest_layout(parts["test"] or data.recordings)
    front_end = catalog.build_stage("sensor", slots.configs["sensor"], FrontEnd)
    before, after = catalog.build_neighbours(slots.configs["model"])
    before = [*reference_builders(layout, slots.configs["model"]), *before]
    stages: dict[str, Any] = {
        slot: catalog.build_stage(slot, slots.configs[slot], _KINDS[slot])
        for slot in SLOTS
        if not is_plain_module(slots.configs[slot])
    }

    def pipeline() -> Pipeline:
        extractors = [*before, *([stages["model"]] if "model" in stages else ()), *after]
        return build_pipeline(layout, extractors, stages.get("detector"), stages.get("rate"), front_end)

    has_clean_signal = all(recording.truth.fetal is not None for recording in parts["train"])
    fitted = slots_to_fit(slots, context.recipe, has_clean_signal)
    if context.is_alone:
        _refuse_settings_of_other_tasks(
            context.recipe.fit, [slot for slot in SLOTS if slot not in stages], fitted
        )
    if not fitted:
        _explain_idle_settings(context)
        return Fitted(pipeline(), layout)
    if "model" in stages:
        pipeline().start(layout)  # unsuitable channels are refused now, not after training

    from fpcg_ml.training.slot_fit import fit_slot

    tasks, probe = {}, {}
    for slot in fitted:
        heard = before if slot == "model" else [*before, stages["model"], *after]
        budget_s = MAX_LOOKAHEAD_S - sum(stage.lookahead_s for stage in (front_end, *before, *after))
        budget_s -= 0.0 if slot == "model" else stages["model"].lookahead_s
        source = data.configured(front_end=front_end, before=heard)
        empty = _channels(front_end, heard, layout)
        made = fit_slot(context, slot, fitted, source, stages.get(slot), layout.sensor, empty, budget_s)
        if made:
            tasks[slot], stages[slot] = made
            if slot == "model" and (answers := tasks[slot].probe(stages[slot])):
                probe = answers | {"layer_index": np.array([len(before)])}
    return Fitted(pipeline(), layout, tasks, probe)


def _channels(front_end: FrontEnd, extractors: Sequence[Extractor], layout: Layout) -> Signals:
    empty = front_end.process(front_end.start(layout), np.empty((len(layout.names), 0)))
    for stage in extractors:
        empty = stage.process(stage.start(empty), empty)
    return empty


def _refuse_settings_of_other_tasks(fit: Fit, plain: Sequence[str], fitted: Sequence[str]) -> None:
    unused = {
        "fit.threshold is for a plain detector": fit.threshold is not None and "detector" not in plain,
        "fit.stiffness is for a plain detector": fit.stiffness is not None and "detector" not in plain,
        "fit.lookahead_s is for a plain network": fit.lookahead_s is not None and not plain,
        "fit.loss is for a model": fit.loss != "auto" and bool(fitted) and "model" not in fitted,
    }
    for message in (message for message, is_unused in unused.items() if is_unused):
        raise FpcgError(f"{message}, and this run trains none. Leave it out.")


def _explain_idle_settings(context: FitContext) -> None:
    recipe, stages = context.recipe, ", ".join(map(context.slots.describe, SLOTS))
    if recipe.resume:
        raise FpcgError(f"resume has nothing to go on with: {stages} do not train. Name the run's stage.")
    if recipe.wants_training and recipe.groups and context.is_alone:
        raise FpcgError(
            f"{recipe.groups[0]} would have no effect, as nothing trains with {stages}. "
            "Name a stage that does, as in detector=unet."
        )
    if recipe.wants_training and (recipe.is_explicit or recipe.fit != Fit()) and context.is_verbose:
        say(f"Nothing trains with {stages}, so they are scored as configured.")
