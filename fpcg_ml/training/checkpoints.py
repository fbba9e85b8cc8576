"""Finding and checking the checkpoint that a training goes on from."""

import pickle
from pathlib import Path
from typing import Any

import torch

from fpcg_ml.errors import FpcgError
from fpcg_ml.tracking.choice import is_dev_run
from fpcg_ml.tracking.store import Store
from fpcg_ml.tracking.tracker import Tracker
from fpcg_ml.training.settings import Settings

CHECKPOINT = "checkpoints/last.ckpt"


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

    `same_stage` is the MLflow filter that `latest` chooses among.
    """
    store = tracker.store
    if tracker.is_reopened and has_artifact(store, tracker.run_id, artifact):
        return store.download(tracker.run_id, artifact, tracker.artifacts)
    if not resume:
        return None
    if resume.endswith(".ckpt") or Path(resume).is_file():
        return Path(resume)
    runs = (
        (r for r in store.runs(same_stage) if not is_dev_run(r))
        if resume == "latest"
        else [store.find_run(resume)]
    )
    run_id = next((run.info.run_id for run in runs if has_artifact(store, run.info.run_id, artifact)), None)
    if run_id is None:
        if artifact != CHECKPOINT:  # that run stopped before it came to this slot
            return None
        raise FpcgError(f"resume={resume} finds no checkpoint of this model. Each epoch leaves one.")
    tracker.set_tags({"resumed_from": run_id})
    return store.download(run_id, artifact, tracker.artifacts)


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
    try:
        loop.load_state_dict(content["state_dict"])
    except RuntimeError as error:
        raise FpcgError(
            f"{path} is of another model or size. Resume with the first run's settings."
        ) from error
    if (stored := content.get("recipe", ["torch.optim.Adam", "no scheduler"])) != recipe:
        raise FpcgError(
            f"The checkpoint was trained with {' and '.join(stored)}. Keep those, or use init_from."
        )
    if 0 <= max_epochs < (epochs := content["epoch"] + 1):
        raise FpcgError(f"The checkpoint has had {epochs} epochs. Set trainer.max_epochs to that or more.")
    return content["epoch"] + 1
