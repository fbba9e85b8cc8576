"""One job from start to end: fit, evaluate, and leave the run's metrics, tables, plots and model."""

import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import safetensors.numpy
import yaml
from tqdm import tqdm

from fpcg_ml import catalog
from fpcg_ml.atomic import atomic_path
from fpcg_ml.errors import FpcgError
from fpcg_ml.metrics.directions import COST, HEADINGS
from fpcg_ml.metrics.scoring import summarize
from fpcg_ml.report import tables
from fpcg_ml.runtime.bundle import save_bundle
from fpcg_ml.runtime.probe import BUNDLE_ARTIFACT, PROBE_ARTIFACT, record_probe
from fpcg_ml.studies.result import StudyResult
from fpcg_ml.training.assembly import (
    DataModule,
    data_fingerprint,
    flat_params,
    load_data,
    resolve_stages,
    settings_key,
)
from fpcg_ml.training.cache import fingerprint
from fpcg_ml.training.config import RunConfig
from fpcg_ml.training.evaluation import evaluate, scores_to_json
from fpcg_ml.training.export import log_pipeline_model
from fpcg_ml.training.fitting import Fitted, fit_pipeline
from fpcg_ml.training.plan import Job
from fpcg_ml.training.processes import say
from fpcg_ml.training.store import Store
from fpcg_ml.training.tracker import Tracker, tracked_run


@dataclass(frozen=True)
class Outcome:
    """What a finished job has to show. `report` is text for the terminal."""

    run_id: str
    report: str
    metrics: dict[str, float] = field(default_factory=dict)


def run_job(store: Store, job: Job, is_verbose: bool = True) -> Outcome:
    """Run a job as one tracked run. An error marks the run, and is raised again."""
    config, tracking = job.config, job.config["tracking"]
    if config["study"]:
        name = job.name or config["names"]["experiment"] or "study"
        with tracked_run(store, tracking["experiment"], name, job.all_tags, job.reopen) as tracker:
            return _run_study(config, tracker)
    try:
        data = load_data(config)
        config = resolve_stages(config, data)
    except Exception:
        if not job.tags:  # a lone run with a mistake in its settings is not worth a record
            raise
        with tracked_run(store, tracking["experiment"], job.name, job.all_tags, job.reopen):
            raise
    names = config["names"]
    name = job.name or f"{names['model']} on {dataset_name(config)}, seed {config['seed']}"
    tags = {"method": names["model"], "fpcg.settings": settings_key(config)}
    tags |= data_tags(config, data) | job.all_tags
    with tracked_run(store, tracking["experiment"], name, tags, job.reopen) as tracker:
        log_config(tracker, config)
        tracker.log_dataset(tags["dataset"], tags["data_fingerprint"])
        fitted = fit_pipeline(config, data, tracker, is_verbose)
        # The model is on disk before anything else can go wrong.
        has_bundle = _save_model(tracker, fitted, name)
        metrics = {part: _score(tracker, config, data, fitted, part, is_verbose) for part in ("val", "test")}
        if has_bundle:
            _log_model(tracker, fitted)
    rows = [
        {"Metric": heading} | {part: values.get(key) for part, values in metrics.items() if values}
        for key, heading in HEADINGS.items()
        if any(key in values for values in metrics.values())
    ]
    flat = {f"{part}/{key}": value for part, values in metrics.items() for key, value in values.items()}
    return Outcome(tracker.run_id, f"{name} ({tags['origin']} data)\n{tables.as_text(rows)}", flat)


def dataset_name(config: RunConfig) -> str:
    names = config["names"]
    return f"{names['data']} to {names['test_data']}" if config["test_data"] else names["data"]


def data_tags(config: RunConfig, data: DataModule) -> dict[str, Any]:
    """What a resolved config runs, and on which data."""
    parts = data.split()
    scored = parts["test"] or data.recordings
    credits = sorted({str(r.meta["credit"]) for part in parts.values() for r in part if r.meta.get("credit")})
    return {
        "model": config["names"]["model"],
        "dataset": dataset_name(config),
        "origin": " and ".join(sorted({recording.meta.get("origin", "unlabelled") for recording in scored})),
        "credit": "; ".join(credits) or None,
        "data_fingerprint": data_fingerprint(data),
    } | {f"fpcg.{part}_data": fingerprint(parts[part]) for part in ("val", "test") if parts[part]}


def log_config(tracker: Tracker, config: RunConfig) -> None:
    tracker.log_params(flat_params(config))
    tracker.log_file("config.yaml", yaml.safe_dump(config, sort_keys=False, allow_unicode=True))


def _score(
    tracker: Tracker, config: RunConfig, data: DataModule, fitted: Fitted, part: str, is_verbose: bool
) -> dict[str, float]:
    recordings = data.split()[part]
    if not recordings:
        return {}
    scores, rows, cpu_s, example = [], [], 0.0, None
    results = evaluate(fitted.pipeline, recordings, config["tolerance_s"])
    for result in tqdm(results, part, len(recordings), leave=False, disable=None if is_verbose else True):
        example = example or result
        scores.append(result.score)
        cpu_s += result.cpu_s
        recording, warnings = result.recording, sorted({notice.code for notice in result.output.notices})
        about = {
            "record": recording.name,
            "subject": result.score.subject,
            "duration_s": recording.duration_s,
        }
        rows.append(about | result.score.metrics | {"warnings": " ".join(warnings)})
    metrics = summarize(scores)
    tracker.log_metrics(metrics, prefix=f"{part}/")
    tracker.log_file(f"{part}/records.csv", tables.as_csv(rows))
    tracker.log_file(f"{part}/scores.json", scores_to_json(scores))
    if part == "test" and example:
        cost = 1000 * cpu_s / sum(recording.duration_s for recording in recordings)
        tracker.log_metrics({COST: cost}, prefix="cost/")
        if config["tracking"]["plots"]:
            from fpcg_ml.report.run_plots import run_figures

            figures = run_figures(example.recording, example.output, fitted.pipeline.front_end, scores)
            for stem, figure in figures.items():
                tracker.log_file(f"plots/{stem}.png", figure)
    return metrics


def _save_model(tracker: Tracker, fitted: Fitted, run_name: str) -> bool:
    module: Any = fitted.module
    if hasattr(module, "settings"):
        tracker.log_metrics(module.settings(), prefix="trained/")
    for name, content in (module.artifacts() if hasattr(module, "artifacts") else {}).items():
        tracker.log_file(f"trained/{name}", content)
    source = {"run_id": tracker.run_id, "run_name": run_name}
    try:
        save_bundle(fitted.pipeline, fitted.layout, tracker.artifacts / BUNDLE_ARTIFACT, source)
    except FpcgError as error:
        say(f"This run leaves no {BUNDLE_ARTIFACT}: {error}")
        return False
    tracker.set_tags({"fpcg.bundle": "true"})
    return True


def _log_model(tracker: Tracker, fitted: Fitted) -> None:
    store, path = tracker.store, tracker.artifacts / BUNDLE_ARTIFACT
    probed = {"pipeline": fitted.pipeline, "module": fitted.module, "stage": fitted.stage}
    try:
        if tracker.sync():
            store.call(log_pipeline_model, tracker.run_id, path, client=store.client, **probed)
            return
    except FpcgError as error:
        say(f"{BUNDLE_ARTIFACT} is kept, but not logged as an MLflow model: {error}")
    # `fpcg export` holds the bundle against the probe, so that too must wait for the store.
    with suppress(FpcgError), atomic_path(tracker.artifacts / PROBE_ARTIFACT) as kept:
        kept.write_bytes(safetensors.numpy.save(record_probe(fitted.pipeline, fitted.layout)))


def _run_study(config: RunConfig, tracker: Tracker) -> Outcome:
    log_config(tracker, config)
    arguments: Mapping[str, Any] = {key: value for key, value in config["study"].items() if key != "_target_"}
    result = catalog.import_target(config["study"]["_target_"])(**arguments)
    if not isinstance(result, StudyResult):
        raise FpcgError(f"{config['study']['_target_']} must return a fpcg_ml.studies.result.StudyResult.")
    tracker.set_tags({"origin": result.origin})
    tracker.log_metrics(result.metrics)
    for stem, rows in result.tables.items():
        tracker.log_file(f"tables/{_file_stem(stem)}.csv", tables.as_csv(rows))
        tracker.log_file(f"tables/{_file_stem(stem)}.md", tables.as_markdown(rows))
    for stem, figure in result.figures.items():
        tracker.log_file(f"plots/{_file_stem(stem)}.png", figure)
    shown = result.tables or {"metrics": [{"Metric": k, "Value": v} for k, v in result.metrics.items()]}
    report = "\n".join(
        f"{stem} ({result.origin} data)\n{tables.as_text(rows)}" for stem, rows in shown.items()
    )
    return Outcome(tracker.run_id, report, result.metrics)


def _file_stem(text: str) -> str:
    return re.sub(r"[^\w-]+", "_", text)
