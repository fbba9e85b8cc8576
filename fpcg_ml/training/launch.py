"""Running tasks in this process, or through any Hydra launcher."""

import json
import logging
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import joblib
from hydra._internal.callbacks import Callbacks
from hydra.core.plugins import Plugins
from hydra.types import HydraContext
from omegaconf import DictConfig, open_dict

from fpcg_ml.atomic import write_text
from fpcg_ml.errors import FpcgError
from fpcg_ml.training.cache import local_folder
from fpcg_ml.training.config import Composer, allow_local_imports
from fpcg_ml.training.processes import end_with, process_token, say

Work = Callable[[dict[str, Any]], None]


class Launcher:
    """The launcher that the overrides choose. Tasks are JSON values, and `work` a module-level function."""

    def __init__(self, composer: Composer, overrides: Sequence[str]) -> None:
        self._composer = composer
        self._overrides = list(overrides)
        with composer.session(overrides) as (config, _):
            self.name = config.hydra.runtime.choices["hydra/launcher"]
            self._kind = config.hydra.launcher._target_.rpartition(".")[2]
            self._jobs = config.hydra.launcher.get("n_jobs", -1)

    @property
    def is_serial(self) -> bool:
        return self._kind == "BasicLauncher"

    def run(self, work: Work, tasks: Sequence[dict[str, Any]], parent_id: str) -> None:
        """Return once all tasks have ended. Those that had not begun when a worker died still run."""
        if self.is_serial or not tasks:
            for task in tasks:
                work(task)
            return
        if self._kind == "SlurmLauncher" and os.environ.get("MLFLOW_TRACKING_URI", "sqlite").startswith(
            "sqlite"
        ):
            say("Warning: SQLite is not safe between machines. Set MLFLOW_TRACKING_URI to an MLflow server.")
        folder = local_folder() / "jobs" / parent_id
        try:
            self._run_in_workers(work, tasks, folder)
        finally:
            for path in folder.glob("task-*"):  # they may hold the password of a store
                path.unlink()

    def _run_in_workers(self, work: Work, tasks: Sequence[dict[str, Any]], folder: Path) -> None:
        cores = joblib.cpu_count()
        at_once = min(len(tasks), joblib.effective_n_jobs(self._jobs))
        is_local = self._kind in ("JoblibLauncher", "LocalLauncher")
        threads = max(1, cores // max(1, at_once)) if is_local else None
        paths = [folder / f"task-{index}.json" for index in range(len(tasks))]
        for path, task in zip(paths, tasks, strict=True):
            path.with_suffix(".started").unlink(missing_ok=True)
            write_text(path, json.dumps(task))
        entry = partial(_work_on_file, work, str(folder), threads, process_token() if is_local else None)
        # Submitit's local executor starts all that it is given at once, however few the cores.
        size = at_once if self._kind == "LocalLauncher" else len(paths)
        waiting = list(range(len(paths)))
        while waiting:
            batch = waiting[:size]
            try:
                self._launch(entry, batch, folder, at_once)
            except Exception as error:
                if isinstance(error, FpcgError):
                    raise
                batch = [index for index in batch if paths[index].with_suffix(".started").exists()]
                cause = " ".join(str(error.__cause__ or error).split())[-300:]
                if not batch:
                    raise FpcgError(f"The {self.name} launcher could not start a job: {cause}") from error
                say(f"A worker died ({cause}). The other jobs go on.")
            waiting = sorted(set(waiting) - set(batch))

    def _launch(
        self, entry: Callable[[DictConfig], None], batch: list[int], folder: Path, at_once: int
    ) -> None:
        quiet = ["hydra/hydra_logging=none", "hydra/job_logging=none"]
        # Configs were composed when the tasks were written; editing a file cannot change a queued job.
        with self._composer.session([*quiet, *self._overrides]) as (config, loader), _submitit_jobs():
            with open_dict(config):
                config.hydra.sweep.dir = str(folder)
                if self._kind == "JoblibLauncher":
                    config.hydra.launcher.n_jobs = at_once
                    config.hydra.launcher.batch_size = "1"
            context = HydraContext(loader, Callbacks(config))
            launcher = Plugins.instance().instantiate_launcher(
                hydra_context=context, task_function=entry, config=config
            )
            for result in launcher.launch([[f"+task={index}"] for index in batch], batch[0]):
                result.return_value  # noqa: B018 - raises what the task raised


def _work_on_file(
    work: Work, folder: str, threads: int | None, driver: str | None, config: DictConfig
) -> None:
    import torch
    from threadpoolctl import threadpool_limits

    path = Path(folder) / f"task-{config.task}.json"
    path.with_suffix(".started").touch()
    if driver:
        end_with(driver)
    allow_local_imports()
    threads = threads or int(os.environ.get("SLURM_CPUS_PER_TASK", 1))
    torch.set_num_threads(threads)
    with threadpool_limits(threads):
        work(json.loads(path.read_text(encoding="utf-8")))


@contextmanager
def _submitit_jobs() -> Iterator[None]:
    """Hydra shows no progress, and forgets all jobs once one dies: wait for each, or cancel them."""
    import submitit

    jobs: list[submitit.Job] = []
    submit = submitit.AutoExecutor.map_array

    def submit_and_wait(*arguments: Any) -> list[submitit.Job]:
        jobs.extend(submit(*arguments))
        say(f"Submitted {len(jobs)} jobs, whose logs are in {jobs[0].paths.folder.parent}")
        for count, job in enumerate(submitit.helpers.as_completed(jobs, poll_frequency=1), 1):
            say(f"[{count}/{len(jobs)}] job {job.job_id} has ended")
        return jobs

    # Without Slurm's accounting database, submitit would warn at every poll.
    logging.getLogger("submitit").setLevel(logging.ERROR)
    try:
        with patch.object(submitit.AutoExecutor, "map_array", submit_and_wait):
            yield
    except KeyboardInterrupt:
        for job in jobs:
            with suppress(OSError):
                job.cancel(check=False)
        raise
