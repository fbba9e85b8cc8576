"""The jobs that a command line stands for: grid points, times methods, times seeds, times folds."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from fpcg_ml.errors import FpcgError
from fpcg_ml.training.assembly import check_config, load_data
from fpcg_ml.training.config import REPEAT_KEYS, Composer, RunConfig, expand_grid, with_values
from fpcg_ml.training.splits import count_folds


@dataclass(frozen=True)
class Job:
    """One run to make, in JSON values. Jobs with one `method` are repeats, which a leaderboard pools."""

    config: RunConfig
    method: str = ""
    repeat: str = ""
    tags: dict[str, str] = field(default_factory=dict)
    reopen: str | None = None
    """The run of an earlier attempt, to carry on in."""

    @property
    def name(self) -> str:
        parts = (self.method, self.repeat) if self.method else (self.config["tracking"]["name"], self.repeat)
        return ", ".join(str(part) for part in parts if part)

    @property
    def all_tags(self) -> dict[str, Any]:
        own = {"experiment": self.config["names"]["experiment"], "method": self.method}
        return (
            {key: value for key, value in own.items() if value} | self.config["tracking"]["tags"] | self.tags
        )


def plan_methods(composer: Composer, overrides: Sequence[str], is_grid: bool) -> list[Job]:
    """A checked job for each grid point and each entry of `methods`, whose overrides come last."""
    jobs = []
    for point, varied in expand_grid(overrides) if is_grid else [(list(overrides), [])]:
        config = composer.compose(point)
        methods = config["methods"] or {"": []}
        if not (isinstance(methods, dict) and all(isinstance(own, list) for own in methods.values())):
            raise FpcgError("methods must map each label to a list of overrides, as in NLMS: [model=nlms].")
        varied = [text.lstrip("+") for text in varied]
        repeat = [text.replace("=", " ") for text in varied if text.partition("=")[0] in REPEAT_KEYS]
        settings = [_short(text) for text in varied if text.partition("=")[0] not in REPEAT_KEYS]
        for label, own in methods.items():
            job_config = composer.compose([*point, *map(str, own)]) if own else config
            check_config(job_config)
            is_named = label or any(text.startswith("model=") for text in varied)
            model = _model_name(job_config) if varied and not is_named else None
            method = " ".join(str(part) for part in (label, model, *settings) if part)
            jobs.append(Job(job_config, method, ", ".join(repeat)))
    return jobs


def plan_repeats(jobs: Sequence[Job]) -> list[Job]:
    """Each job once for each of its `seeds` and folds."""
    repeated = []
    for job in jobs:
        seeds = job.config["seeds"]
        if seeds is not None and not (
            isinstance(seeds, list) and seeds and all(type(s) is int for s in seeds)
        ):
            raise FpcgError(f"seeds must be a list of whole numbers, as in seeds=[0,1,2], not {seeds!r}.")
        for seeded in [_repeat(job, "seed", seed) for seed in dict.fromkeys(seeds)] if seeds else [job]:
            protocol = job.config["protocol"]
            if (
                protocol["kind"] in ("kfold", "loso")
                and protocol.get("fold") is None
                and not job.config["study"]
            ):
                data = load_data(job.config)
                folds = range(count_folds(data.recordings, data.protocol))
                repeated += [_repeat(seeded, "protocol.fold", fold) for fold in folds]
            else:
                repeated.append(seeded)
    return repeated


def _repeat(job: Job, key: str, value: int) -> Job:
    repeat = ", ".join(part for part in (job.repeat, f"{key.rpartition('.')[2]} {value}") if part)
    method = job.method or _model_name(job.config) or "default model"
    return replace(job, config=with_values(job.config, {key: value}), method=method, repeat=repeat)


def _model_name(config: RunConfig) -> str:
    return config["names"]["model"] or str((config["model"] or {}).get("_target_", "")).rpartition(".")[2]


def _short(override: str) -> str:
    return override.removeprefix("model=").removeprefix("model.")
