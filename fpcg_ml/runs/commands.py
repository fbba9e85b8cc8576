"""What `fpcg run` and `fpcg tune` do with their options. MLflow loads after the config is checked."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import yaml

from fpcg_ml.runs.compose import Composer
from fpcg_ml.runs.data import forget_data
from fpcg_ml.runs.identity import method_code, own_targets
from fpcg_ml.runs.launch import Launcher
from fpcg_ml.runs.plan import Job, plan_methods, plan_repeats
from fpcg_ml.tracking.processes import say
from fpcg_ml.tracking.user_code import forget_edited_modules

if TYPE_CHECKING:
    from fpcg_ml.runs.runner import Outcome


def show_config(overrides: Sequence[str], config_dir: Path | None = None) -> str:
    config = Composer(config_dir).compose(_split(overrides)[0])
    return yaml.safe_dump(config.values, sort_keys=False, allow_unicode=True)


def run(overrides: Sequence[str], is_grid: bool = False, config_dir: Path | None = None) -> "Outcome":
    """One run, or a sweep if the overrides stand for several or name a launcher."""
    composer, (own, for_hydra) = Composer(config_dir), _split(overrides)
    jobs, launcher = plan_methods(composer, own, is_grid), Launcher(composer, for_hydra)
    if searching := [text for text in own if text.lstrip("+").startswith(("tune.", "search="))]:
        say(f"Warning: {searching[0]} has no effect on 'fpcg run'. 'fpcg tune' searches.")
    forget_data()
    jobs = plan_repeats(_with_starts(jobs))

    from fpcg_ml.runs.runner import run_job
    from fpcg_ml.tracking.store import open_store

    store, jobs = open_store(), _pinned(jobs)
    if len(jobs) == 1 and not is_grid and launcher.is_serial:
        return run_job(store, jobs[0])

    from fpcg_ml.runs.sweep import run_sweep

    return run_sweep(store, jobs, launcher, _name("sweep", jobs[0], own))


def tune(overrides: Sequence[str], config_dir: Path | None = None) -> "Outcome":
    """A search for each method that the overrides stand for."""
    composer, (own, for_hydra) = Composer(config_dir), _split(overrides)
    jobs = plan_methods(composer, own, is_grid=True)
    forget_data()

    from fpcg_ml.runs.search import run_search

    searched = [text for text in own if not text.startswith("tune.")]
    return run_search(composer, _pinned(_with_starts(jobs)), for_hydra, _name("tune", jobs[0], searched))


def _with_starts(jobs: list[Job]) -> list[Job]:
    """`init_from=latest` means one run for all jobs."""
    if not any(job.config.recipe.init_from or job.config.recipe.resume for job in jobs):
        return jobs

    from fpcg_ml.runs.resolve import resolve_start
    from fpcg_ml.tracking.store import open_store

    store = open_store()
    jobs = [replace(job, config=resolve_start(job.config, store)) for job in jobs]
    forget_edited_modules({target for job in jobs for target in own_targets(job.config)})
    return jobs


def _pinned(jobs: Sequence[Job]) -> list[Job]:
    """All jobs share one version of the user's code."""
    return [replace(job, code=method_code(job.config)) for job in jobs]


def _split(overrides: Sequence[str]) -> tuple[list[str], list[str]]:
    """The overrides of the run, and those of Hydra itself."""
    for_hydra = [text for text in overrides if text.lstrip("+~").startswith(("hydra.", "hydra/"))]
    return [text for text in overrides if text not in for_hydra], for_hydra


def _name(kind: str, job: Job, overrides: Sequence[str]) -> str:
    telling = [
        text for text in overrides if "," in text or text.startswith(("model=", "detector=", "protocol="))
    ]
    described = f"{kind} {' '.join(telling)}".strip()[:80]
    return str(job.config.tracking.name or job.config.names["experiment"] or described)
