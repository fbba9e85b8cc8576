"""Running tasks in this process, or through any Hydra launcher."""

import json
import logging
import os
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, fields
from functools import partial
from pathlib import Path
from typing import Any

import hydra
from hydra.core.plugins import Plugins
from hydra.types import HydraContext
from omegaconf import DictConfig, OmegaConf, open_dict

from fpcg_ml.atomic import write_text
from fpcg_ml.errors import FpcgError
from fpcg_ml.runs.compose import Composer, allow_local_imports
from fpcg_ml.tracking.cache import local_folder
from fpcg_ml.tracking.processes import end_with, process_token, say

Work = Callable[[dict[str, Any]], None]
_SUBMITIT_CLUSTERS = {"SlurmLauncher": "slurm", "LocalLauncher": "local"}


class Launcher:
    """The launcher that the overrides choose. Tasks are JSON values, and `work` a module-level function."""

    def __init__(self, composer: Composer, overrides: Sequence[str]) -> None:
        self._composer = composer
        self._overrides = list(overrides)
        self.name, self._kind, self._jobs = "basic", "BasicLauncher", -1
        if overrides:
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
            if self._kind == "JoblibLauncher":
                from joblib.externals.loky import get_reusable_executor

                # Its workers would serve the next command too, with the data and the code of this one.
                get_reusable_executor(reuse=True).shutdown(kill_workers=True)

    def _run_in_workers(self, work: Work, tasks: Sequence[dict[str, Any]], folder: Path) -> None:
        import joblib

        cores = joblib.cpu_count()
        at_once = min(len(tasks), joblib.effective_n_jobs(self._jobs))
        is_local = self._kind in ("JoblibLauncher", "LocalLauncher")
        threads = max(1, cores // max(1, at_once)) if is_local else None
        paths = [folder / f"task-{index}.json" for index in range(len(tasks))]
        for path, task in zip(paths, tasks, strict=True):
            path.with_suffix(".started").unlink(missing_ok=True)
            write_text(path, json.dumps(task))
        driver = process_token() if is_local else None
        entry = partial(_work_on_file, work, str(folder), threads, driver)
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

    def _launch(self, entry: Callable[[int], None], batch: list[int], folder: Path, at_once: int) -> None:
        quiet = ["hydra/hydra_logging=none", "hydra/job_logging=none"]
        # Configs were composed when the tasks were written; editing a file cannot change a queued job.
        with self._composer.session([*quiet, *self._overrides]) as (config, loader):
            if self._kind in _SUBMITIT_CLUSTERS:
                config.hydra.sweep.dir = str(folder)
                settings: Any = OmegaConf.to_container(config.hydra.launcher, resolve=True)
                return _submit(_SUBMITIT_CLUSTERS[self._kind], settings, entry, batch)
            with open_dict(config):
                config.hydra.sweep.dir = str(folder)
                if self._kind == "JoblibLauncher":
                    config.hydra.launcher.n_jobs = at_once
                    config.hydra.launcher.batch_size = "1"
            context = HydraContext(loader, _JobCallbacks(config))  # type: ignore[arg-type]
            launcher = Plugins.instance().instantiate_launcher(
                hydra_context=context, task_function=partial(_by_config, entry), config=config
            )
            for result in launcher.launch([[f"+task={index}"] for index in batch], batch[0]):
                result.return_value  # noqa: B018 - raises what the task raised


class _JobCallbacks:
    """The entries of `hydra.callbacks`, in the form in which a launcher calls them."""

    def __init__(self, config: DictConfig) -> None:
        self._callbacks = [hydra.utils.instantiate(entry) for entry in config.hydra.callbacks.values()]

    def on_job_start(self, **arguments: Any) -> None:
        for callback in self._callbacks:
            callback.on_job_start(**arguments)

    def on_job_end(self, **arguments: Any) -> None:
        for callback in reversed(self._callbacks):
            callback.on_job_end(**arguments)


def _by_config(entry: Callable[[int], None], config: DictConfig) -> None:
    entry(config.task)


def _work_on_file(work: Work, folder: str, threads: int | None, driver: str | None, index: int) -> None:
    from threadpoolctl import threadpool_limits

    path = Path(folder) / f"task-{index}.json"
    path.with_suffix(".started").touch()
    if driver:
        end_with(driver)
    allow_local_imports()
    threads = threads or int(os.environ.get("SLURM_CPUS_PER_TASK", 1))
    # The variables hold for the libraries that are yet to load, and the limit for the others.
    limits = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), str(threads))
    if driver != process_token():
        os.environ.update(limits)
    with threadpool_limits(threads):
        work(json.loads(path.read_text(encoding="utf-8")))


@dataclass(frozen=True)
class _Requeued:
    """A task that Slurm may start again after a time-out or pre-emption, up to `max_num_timeout` times."""

    entry: Callable[[int], None]

    def __call__(self, index: int) -> None:
        self.entry(index)

    def checkpoint(self, index: int) -> Any:
        import submitit

        return submitit.helpers.DelayedSubmission(self, index)


def _submit(cluster: str, settings: dict[str, Any], entry: Callable[[int], None], batch: list[int]) -> None:
    """What Hydra's submitit launcher does with these settings, plus progress, and cancelling on Ctrl-C."""
    import submitit
    from hydra_plugins.hydra_submitit_launcher.config import BaseQueueConf

    # Without Slurm's accounting database, submitit would warn at every poll.
    logging.getLogger("submitit").setLevel(logging.ERROR)
    folder, _ = settings.pop("submitit_folder"), settings.pop("_target_")
    shared = {each.name for each in fields(BaseQueueConf)}
    settings = {key if key in shared else f"{cluster}_{key}": value for key, value in settings.items()}
    limits = {key: settings.pop(key) for key in [*settings] if key.endswith("max_num_timeout")}
    executor = submitit.AutoExecutor(folder, cluster, **limits)
    executor.update_parameters(**settings)
    jobs = executor.map_array(_Requeued(entry), batch)
    try:
        say(f"Submitted {len(jobs)} jobs, whose logs are in {jobs[0].paths.folder.parent}")
        for count, job in enumerate(submitit.helpers.as_completed(jobs, poll_frequency=1), 1):
            say(f"[{count}/{len(jobs)}] job {job.job_id} has ended")
    except KeyboardInterrupt:
        for job in jobs:
            with suppress(OSError):
                job.cancel(check=False)
        raise
    for job in jobs:
        job.result()  # raises what the task raised
