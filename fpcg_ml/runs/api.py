"""Runs from Python and notebooks: `fpcg_ml.run` and `fpcg_ml.load_module`."""

import shlex
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from fpcg_ml.errors import FpcgError

if TYPE_CHECKING:
    import mlflow
    from torch import nn

    from fpcg_ml.runtime.pipeline import Pipeline
    from fpcg_ml.tracking.store import Store


@dataclass(frozen=True)
class Run:
    """A finished run, as `fpcg_ml.run` returns it.

    Args:
        run_id: Its id in MLflow, which `fpcg export`, `init_from` and `load_module` take.
        name: Its name in MLflow.
        metrics: The last value of each metric, such as `test/f1` and `val/loss`.
        report: The table that `fpcg run` prints.
        pipeline: The stages that were scored. None for a sweep, a study and another tool's predictions.
        children: The runs of a sweep or of a cross-validation, oldest first. Their `report` is empty.

    Example:
        >>> run.metrics["test/f1"], run.pipeline.run(recording).beats.time_s
    """

    run_id: str
    name: str
    metrics: dict[str, float] = field(repr=False)
    report: str = field(default="", repr=False)
    pipeline: "Pipeline | None" = field(default=None, repr=False)
    children: tuple["Run", ...] = field(default=(), repr=False)


def run(
    overrides: str | Sequence[str] = (), multirun: bool = False, config_dir: str | Path | None = None
) -> Run:
    """Do what `fpcg run` does: fit, score and track.

    Args:
        overrides: The arguments of `fpcg run`, as a list or as one line.
        multirun: Sweep over comma-separated values, as `-m` does.
        config_dir: A folder of more configs, besides `./conf`.

    Returns:
        The run. For a sweep or a cross-validation that is the parent, with its `children`.

    Example:
        >>> run = fpcg_ml.run(["detector=unet", "data=circor"])
        >>> run.metrics["test/f1"]
    """
    from fpcg_ml.runs import commands

    words = shlex.split(overrides) if isinstance(overrides, str) else [str(word) for word in overrides]
    own = [word for word in words if word not in ("-m", "--multirun")]
    outcome = commands.run(own, multirun or own != words, Path(config_dir) if config_dir else None)

    from fpcg_ml.tracking.store import open_store

    store = open_store()
    children = tuple(
        Run(
            each.info.run_id,
            each.info.run_name,
            dict(each.data.metrics),
            pipeline=_stored_pipeline(store, each),
        )
        for each in reversed(store.children(outcome.run_id))
    )
    own_run = store.find_run(outcome.run_id)
    metrics = dict(own_run.data.metrics)
    return Run(outcome.run_id, own_run.info.run_name, metrics, outcome.report, outcome.pipeline, children)


def _stored_pipeline(store: "Store", run: "mlflow.entities.Run") -> "Pipeline | None":
    from fpcg_ml.runtime.bundle import load_bundle
    from fpcg_ml.runtime.probe import BUNDLE_ARTIFACT

    if run.data.tags.get("fpcg.bundle") != "true":
        return None
    with tempfile.TemporaryDirectory() as folder:
        pipeline = load_bundle(store.download(run.info.run_id, BUNDLE_ARTIFACT, folder)).pipeline
    return pipeline.offline() if run.data.tags.get("mode") == "offline" else pipeline


def load_module(run: Run | str, slot: str | None = None) -> "nn.Module":
    """The torch module of a run, in eval mode, with the weights that were scored.

    The class that the run's config names is imported, so use it on runs that you trust.

    Args:
        run: What `fpcg_ml.run` returned, a run's id or name, `latest` or `best`.
        slot: `model`, `detector` or `rate`. Needed only if the run has a module in several.

    Example:
        >>> network = fpcg_ml.load_module("latest")
        >>> network(torch.randn(1, 1, 4000)).shape
        torch.Size([1, 1, 400])
    """
    from fpcg_ml import catalog
    from fpcg_ml.runs.compose import allow_local_imports
    from fpcg_ml.runs.resolve import stored_config
    from fpcg_ml.tracking.store import open_store
    from fpcg_ml.training import weights
    from fpcg_ml.training.settings import SLOTS
    from fpcg_ml.training.slot_fit import make_module
    from fpcg_ml.training.slots import is_plain_module

    allow_local_imports()
    store = open_store(create=False)
    run_id, config = stored_config(store, run.run_id if isinstance(run, Run) else run)
    stored = {each: weights.run_weights(store, run_id, each) for each in SLOTS}
    layered = [each for each in SLOTS if (config.get(each) or {}).get("layer")]
    trained = [each for each in SLOTS if stored[each] is not None]
    choices = trained or [each for each in layered if each in config.get("chosen", ["model"])] or layered
    if slot not in (*trained, *layered) and (slot or len(choices) != 1):
        advice = f"Give slot= one of: {', '.join(choices)}." if choices else "None of its stages has one."
        raise FpcgError(f"Run {run_id} has no single torch module{f' in {slot!r}' if slot else ''}. {advice}")
    slot = slot or choices[0]
    stage = None if is_plain_module(config[slot]) else catalog.instantiate(slot, config[slot])
    module, _ = make_module(slot, config[slot], stage)
    if (tensors := stored[slot]) is not None:
        weights.load_into(module, tensors, f"run {run_id}")
    return module.eval()
