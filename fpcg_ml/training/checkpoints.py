"""Finding and checking the checkpoint that a training goes on from."""

import pickle
from collections.abc import Set as AbstractSet
from pathlib import Path
from typing import Any

import torch
from mlflow.entities import Run

from fpcg_ml.errors import FpcgError
from fpcg_ml.tracking.choice import is_dev_run
from fpcg_ml.tracking.processes import say
from fpcg_ml.tracking.store import PARENT_TAG, Store
from fpcg_ml.tracking.tracker import Tracker
from fpcg_ml.training.settings import FILLED_IN, Settings

CHECKPOINT = "checkpoints/last.ckpt"
_OF_THE_LENGTH = {"trainer.max_epochs", "trainer.max_steps", "trainer.max_time"}
_MOST_TOLD = 5
_LOSS_WEIGHTS = ("criterion.weight", "criterion.pos_weight")


def has_artifact(store: Store, run_id: str, artifact: str) -> bool:
    listed = store.call(store.client.list_artifacts, run_id, Path(artifact).parent.name)
    return artifact in [entry.path for entry in listed]


def read_checkpoint(path: Path) -> dict[str, Any]:
    try:
        content = torch.load(path, map_location="cpu", weights_only=True)
        content["state_dict"], content["epoch"], content["best"]["weights"]
    except (pickle.UnpicklingError, RuntimeError, EOFError, LookupError, TypeError, ValueError) as error:
        raise FpcgError(f"{path} is damaged, or is not a weights-only checkpoint from 'fpcg run'.") from error
    return content


def find_checkpoint(tracker: Tracker, artifact: str, resume: str | None, same_stage: str) -> Path | None:
    """An earlier attempt's at this very run, or else the one that `resume` names.

    `same_stage` is the MLflow filter that `latest`, or the name of a sweep, chooses among.
    """
    store = tracker.store
    if tracker.is_reopened and has_artifact(store, tracker.run_id, artifact):
        return store.download(tracker.run_id, artifact, tracker.artifacts)
    if not resume:
        return None
    if resume.endswith(".ckpt") or Path(resume).is_file():
        return Path(resume)
    own = store.find_run(tracker.run_id)
    runs = _candidates(store, resume, same_stage, own)
    run = next((run for run in runs if has_artifact(store, run.info.run_id, artifact)), None)
    if run is None:
        if artifact != CHECKPOINT:  # that run stopped before it came to this slot
            return None
        repeat = ", fold and seed" * (PARENT_TAG in own.data.tags)
        raise FpcgError(f"resume={resume} finds no checkpoint of this model{repeat}. Each epoch leaves one.")
    changed = sorted(_differences(run, own), key=len)[:_MOST_TOLD]
    told = ", ".join(f"{key}={run.data.params.get(key, 'null')}" for key in changed)
    warning = f" Warning: unlike this run, it had {told}." * bool(changed)
    say(f"Resuming {run.info.run_name} ({run.info.run_id[:8]}).{warning}")
    tracker.set_tags({"resumed_from": run.info.run_id})
    return store.download(run.info.run_id, artifact, tracker.artifacts)


def _candidates(store: Store, resume: str, same_stage: str, own: Run) -> list[Run]:
    """The newest first. A fold takes the same fold. A sweep's run takes the same seed, and the most alike."""
    named = [] if resume == "latest" else [store.find_run(resume)]
    within = [f"tags.`{PARENT_TAG}` = '{run.info.run_id}'" for run in named]
    is_in_sweep = PARENT_TAG in own.data.tags
    repeat = {"protocol.fold", "seed"} if is_in_sweep else {"protocol.fold"}
    runs = [
        r for r in store.runs(same_stage, *within) if not (is_dev_run(r) or repeat & _differences(r, own))
    ]
    return named + (sorted(runs, key=lambda run: len(_differences(run, own))) if is_in_sweep else runs)


def _differences(run: Run, own: Run) -> set[str]:
    """The settings in which an earlier run differs, but for those that `own` has yet to fill in."""
    before, now = run.data.params, own.data.params
    keys = now.keys() | {key for key in before if not key.startswith(FILLED_IN)}
    return {key for key in keys - _OF_THE_LENGTH if before.get(key) != now.get(key)}


def women_of(path: Path, tested: AbstractSet[str]) -> set[str]:
    """Those whom a checkpoint has learned from. Raises FpcgError if any of them is `tested` now."""
    heard = set(read_checkpoint(path).get("women", ()))  # the first release kept none
    if again := heard & tested:
        raise FpcgError(
            f"The checkpoint has learned from {len(again)} of the women who are tested here. "
            "Resume with the first run's data and protocol, or name another run in resume=."
        )
    return heard


def stored_optimizer(path: Path, asked: Settings) -> Settings:
    """The optimizer's settings, which a resumed training keeps. Raises FpcgError if others are `asked`."""
    content = read_checkpoint(path)
    # The first release kept them in the optimizer's state alone.
    stored = content.get("optimizer") or {"lr": content["optimizer_states"][0]["param_groups"][0]["lr"]}
    for key in sorted(asked.keys() & stored.keys() - {"_target_"}):
        if asked[key] != stored[key]:
            raise FpcgError(
                f"The checkpoint was trained with optimizer.{key}={stored[key]}. Keep that, or use init_from."
            )
    return {key: value for key, value in stored.items() if key != "_target_"}


def check_checkpoint(path: Path, loop: torch.nn.Module, recipe: list[str], max_epochs: int) -> int:
    """The epochs that it has had, if `loop` can go on from it with this optimizer and scheduler."""
    content = read_checkpoint(path)
    if content.get("is_pruned"):
        raise FpcgError(
            "The checkpoint is of a pruned network, and a resume cannot bring back its masks. Use init_from."
        )
    # Torch's losses keep such settings as buffers, which the checkpoint's would replace.
    for name, asked in loop.named_buffers():
        stored = content["state_dict"].get(name, asked)
        if name in _LOSS_WEIGHTS and not torch.equal(stored.to(asked), asked):
            raise FpcgError(
                f"The checkpoint was trained with loss.{name.partition('.')[2]}={stored.tolist()}. "
                "Keep that, or use init_from."
            )
    try:
        loop.load_state_dict(content["state_dict"])
    except RuntimeError as error:
        raise FpcgError(
            f"{path} is of another model, size or loss. Resume with the first run's settings."
        ) from error
    if (stored := content.get("recipe", ["torch.optim.Adam", "no scheduler"])) != recipe:
        raise FpcgError(
            f"The checkpoint was trained with {' and '.join(stored)}. Keep those, or use init_from."
        )
    if 0 <= max_epochs < (epochs := content["epoch"] + 1):
        raise FpcgError(f"The checkpoint has had {epochs} epochs. Set trainer.max_epochs to that or more.")
    return content["epoch"] + 1
