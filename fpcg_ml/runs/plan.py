"""The jobs that a command line stands for: grid points, times methods, times seeds, times folds."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

from fpcg_ml.runs.checks import check_config
from fpcg_ml.runs.compose import Composer, expand_grid
from fpcg_ml.runs.config import REPEAT_KEYS, RunConfig
from fpcg_ml.runs.data import load_data
from fpcg_ml.runs.identity import OWN_CODE_TAG, own_targets
from fpcg_ml.tracking.processes import say
from fpcg_ml.tracking.user_code import forget_edited_modules
from fpcg_ml.training.data import WITHOUT_LIGHTNING
from fpcg_ml.training.settings import SLOTS
from fpcg_ml.training.splits import count_folds


@dataclass(frozen=True)
class Job:
    """One run to make. Jobs with one `method` are repeats, which a leaderboard pools."""

    config: RunConfig
    method: str = ""
    repeat: str = ""
    tags: dict[str, str] = field(default_factory=dict)
    reopen: str | None = None
    """The run of an earlier attempt, to carry on in."""
    share: str | None = None
    """Equal among the jobs of a sweep that differ only after the model, whose work is then done once."""
    code: str | None = None
    """A hash of the user's code as the command found it."""

    @property
    def name(self) -> str:
        parts = (self.method or self.config.tracking.name, self.repeat)
        return ", ".join(str(part) for part in parts if part)

    @property
    def all_tags(self) -> dict[str, Any]:
        own = {"experiment": self.config.names["experiment"], "method": self.method, OWN_CODE_TAG: self.code}
        return {key: value for key, value in own.items() if value} | self.config.tracking.tags | self.tags

    def to_json(self) -> dict[str, Any]:
        return vars(self) | {"config": self.config.values}

    @classmethod
    def from_json(cls, values: dict[str, Any]) -> Self:
        return replace(cls(**values), config=RunConfig.of(values["config"]))


def plan_methods(composer: Composer, overrides: Sequence[str], is_grid: bool) -> list[Job]:
    """A checked job for each grid point and each entry of `methods`, whose overrides come last."""
    jobs = []
    for point, varied in expand_grid(overrides) if is_grid else [(list(overrides), [])]:
        config = composer.compose(point)
        varied = [text.lstrip("+") for text in varied]
        repeat = [text.replace("=", " ") for text in varied if text.partition("=")[0] in REPEAT_KEYS]
        settings = [_short(text) for text in varied if text.partition("=")[0] not in REPEAT_KEYS]
        for label, own in (config.methods or {"": []}).items():
            job_config = composer.compose([*point, *map(str, own)]) if own else config
            named = [text.partition("=")[0] for text in varied]
            common = method_name(job_config, named) if varied and not label and "model" not in named else None
            method = " ".join(str(part) for part in (label, common, *settings) if part)
            jobs.append(Job(job_config, method, ", ".join(repeat)))
    sources = [source for job in jobs for source in (job.config.data, job.config.test_data) if source]
    if not all(str(source.get("_target_")).startswith("data_modules.") for source in sources):
        os.environ.pop(WITHOUT_LIGHTNING, None)
    forget_edited_modules({target for job in jobs for target in own_targets(job.config)})
    for job in jobs:
        check_config(job.config, is_alone=len(jobs) == 1)
    return jobs


def plan_repeats(jobs: Sequence[Job]) -> list[Job]:
    """Each job once for each of its `seeds` and folds."""
    repeated = []
    for job in jobs:
        seeds, protocol = job.config.seeds, job.config.protocol
        seeded = [_repeat(job, "seed", seed) for seed in dict.fromkeys(seeds)] if seeds else [job]
        if protocol.kind in ("kfold", "loso") and protocol.fold is None and not job.config.study:
            folds = range(count_folds(load_data(job.config).recordings, protocol))
            seeded = [_repeat(each, "protocol.fold", fold) for each in seeded for fold in folds]
        repeated += seeded
    chosen = {job.config.protocol.fold for job in jobs}
    if len(chosen) == 1 and (fold := chosen.pop()) is not None:
        advice = f" For {fold} folds, write protocol.folds={fold}." * (
            fold > 1 and jobs[0].config.protocol.kind == "kfold"
        )
        say(f"protocol.fold={fold} tests that one fold alone, so this is no cross-validation.{advice}")
    return repeated


def method_name(config: RunConfig, besides: Sequence[str] = ()) -> str:
    """The stages that the config chooses, such as `nlms + peaks`. Empty if it leaves all to the default."""
    if given := config.bundle or config.predictions:
        return os.path.basename(os.path.abspath(given))  # noqa: PTH100, PTH119 - a link keeps its own name
    chosen = config.values.get("chosen", [slot for slot in SLOTS if config.stages[slot]])
    names = {
        slot: config.names[slot] or str((config.stages[slot] or {}).get("_target_", "")).rpartition(".")[2]
        for slot in SLOTS
        if slot in chosen and slot not in besides
    }
    is_only = len(names) == 1 and not set(besides) & set(SLOTS)
    return " + ".join(name for name in names.values() if name and (is_only or name != "none"))


def _repeat(job: Job, key: str, value: int) -> Job:
    repeat = ", ".join(part for part in (job.repeat, f"{key.rpartition('.')[2]} {value}") if part)
    method = job.method or method_name(job.config) or "default model"
    return replace(job, config=job.config.with_values({key: value}), method=method, repeat=repeat)


def _short(override: str) -> str:
    return override.removeprefix("model=").removeprefix("model.")
