"""Jobs as the children of one parent run. Run again, a sweep does only what is missing."""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

from filelock import FileLock, Timeout
from mlflow.entities import Run

from fpcg_ml.errors import FpcgError
from fpcg_ml.metrics.ranking import rank
from fpcg_ml.metrics.scoring import summarize
from fpcg_ml.report import leaderboard
from fpcg_ml.runs.comparison import load_entries
from fpcg_ml.runs.config import RunConfig
from fpcg_ml.runs.data import data_fingerprint, load_data
from fpcg_ml.runs.identity import model_key, result_key
from fpcg_ml.runs.launch import Launcher
from fpcg_ml.runs.plan import Job
from fpcg_ml.runs.runner import Outcome, run_job
from fpcg_ml.tracking.cache import digest, local_folder
from fpcg_ml.tracking.choice import is_dev_run
from fpcg_ml.tracking.processes import say
from fpcg_ml.tracking.store import PARENT_TAG, Store, StoreError
from fpcg_ml.tracking.tracker import Tracker, describe, tracked_run


def run_sweep(store: Store, jobs: Sequence[Job], launcher: Launcher, name: str) -> Outcome:
    with parent_run(store, jobs[0].config, name, sorted(map(_key, jobs))) as tracker:
        report = complete_jobs(tracker, jobs, launcher, name)
    return Outcome(tracker.run_id, report)


def complete_jobs(parent: Tracker, planned: Sequence[Job], launcher: Launcher, name: str) -> str:
    """Run the jobs that have not finished under this parent, and return the leaderboard of them all."""
    store, config, family = parent.store, planned[0].config, {PARENT_TAG: parent.run_id, "sweep": name}
    keyed = {_key(job): job for job in planned}
    jobs = {key: replace(job, tags=family | {"fpcg.job": key}) for key, job in keyed.items()}
    missing = _sharing(_missing(jobs, _newest_children(store, parent.run_id)), parent.run_id)
    say(f"{name}: {len(missing)} of {len(jobs)} runs to make")
    tasks = [
        {"store": store.uri, "job": job.to_json(), "position": f"{index + 1}/{len(missing)}"}
        for index, job in enumerate(missing)
    ]
    launcher.run(_run_child, tasks, parent.run_id)
    children = _newest_children(store, parent.run_id)
    finished = [run for key, run in children.items() if key in jobs and run.info.status == "FINISHED"]
    has_scores = any(not is_dev_run(run) for run in finished)
    report = _log_leaderboard(parent, finished, config) if has_scores and not config.study else ""
    if len(finished) < len(jobs):
        print(report)
        raise FpcgError(_failures(jobs, children))
    return report


def _sharing(jobs: list[Job], parent_id: str) -> list[Job]:
    """With a `share` key on those that differ from another only after the model."""
    keys = [None if job.config.study or job.config.predictions else model_key(job.config) for job in jobs]
    uses = Counter(filter(None, keys))
    return [
        replace(job, share=digest(parent_id, key)) if key and uses[key] > 1 else job
        for job, key in zip(jobs, keys, strict=True)
    ]


def _key(job: Job) -> str:
    return digest(result_key(job.config), job.name)


@contextmanager
def parent_run(store: Store, config: RunConfig, name: str, contents: Any) -> Iterator[Tracker]:
    """The parent of this sweep or search, reopened if it ran before. `tracking.name` alone identifies one."""
    tracking = config.tracking
    key = digest(tracking.name or contents)
    (local_folder() / "work").mkdir(parents=True, exist_ok=True)
    lock = FileLock(local_folder() / "work" / f"{key}.lock")
    try:
        lock.acquire(timeout=0)
    except Timeout as error:
        raise FpcgError(f"{name} is already running from this folder. Wait for it, or stop it.") from error
    try:
        earlier = store.runs(f"tags.`fpcg.sweep` = '{key}'", experiment=tracking.experiment)
        reopen = next((run.info.run_id for run in earlier), None) if tracking.skip_finished else None
        tags = {"fpcg.sweep": key, "sweep": name, "dataset": config.dataset_name} | Job(config).all_tags
        with tracked_run(store, tracking.experiment, name, tags, reopen) as tracker:
            try:
                yield tracker
            finally:
                with suppress(StoreError):
                    for run in store.children(tracker.run_id):
                        if run.info.status == "RUNNING":  # its worker is gone, on whichever host
                            store.call(store.client.set_terminated, run.info.run_id, "KILLED")
    finally:
        lock.release()


def _run_child(task: dict[str, Any]) -> None:
    job = Job.from_json(task["job"])
    try:
        metrics = run_job(Store(task["store"]), job, is_verbose=False).metrics
    except StoreError:
        raise
    except Exception as error:
        say(f"[{task['position']}] {job.name} failed: {describe(error)}")
    else:
        part = "val" if any(key.startswith("val/") for key in metrics) else "test"
        shown = [f"{key} {metrics[key]:.2f}" for key in (f"{part}/sdr", f"{part}/f1") if key in metrics]
        say(f"[{task['position']}] {job.name}: {', '.join(shown) or 'done'}")


def _newest_children(store: Store, parent_id: str) -> dict[str, Run]:
    return {run.data.tags.get("fpcg.job", ""): run for run in reversed(store.children(parent_id))}


def _missing(jobs: dict[str, Job], children: dict[str, Run]) -> list[Job]:
    missing = []
    for key, job in jobs.items():
        run = children.get(key)
        if run is None or not _has_same_data(job, run):
            missing.append(job)
        elif run.info.status != "FINISHED":
            missing.append(replace(job, reopen=run.info.run_id))
    return missing


def _has_same_data(job: Job, run: Run) -> bool:
    recorded = run.data.tags.get("data_fingerprint")
    try:
        return recorded is None or recorded == data_fingerprint(load_data(job.config))
    except FpcgError:
        return False  # the job will fail in its own run, with this error


def _log_leaderboard(tracker: Tracker, runs: Sequence[Run], config: RunConfig) -> str:
    """Keep the runs' leaderboard with their parent, and return it as text."""
    entries = load_entries(tracker.store, runs)
    board = rank(entries, columns=config.columns)
    plot = leaderboard.snr_png(board) if config.tracking.plots else b""
    for form in ("md", "csv", "tex", "html"):
        tracker.log_file(f"leaderboard.{form}", leaderboard.render(board, form, plot))
    if plot:
        tracker.log_file("plots/against_snr.png", plot)
    if len(entries) == 1:  # the seeds or folds of one method
        tracker.log_metrics(summarize(entries[0].scores), prefix="test/")
    return leaderboard.render(board, "text")


def _failures(jobs: dict[str, Job], children: dict[str, Run]) -> str:
    causes = []
    for key, job in jobs.items():
        if key not in children:
            causes.append(f"  {job.name}: not run")
        elif children[key].info.status != "FINISHED":
            causes.append(f"  {job.name}: {children[key].data.tags.get('error', 'its process died')}")
    head = f"{len(causes)} of {len(jobs)} jobs did not finish. The same command tries only these again."
    return "\n".join([head, *causes[:10]])
