"""One job from start to end: fit, evaluate, and leave the run's metrics, tables, plots and model."""

import json
import re
import tempfile
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import safetensors.numpy
import yaml
from tqdm import tqdm

from fpcg_ml.atomic import atomic_path
from fpcg_ml.errors import FpcgError
from fpcg_ml.metrics.directions import COST, HEADINGS
from fpcg_ml.metrics.scoring import summarize
from fpcg_ml.report import tables
from fpcg_ml.runs.checks import own_metrics, register_metrics
from fpcg_ml.runs.config import RunConfig
from fpcg_ml.runs.data import data_fingerprint, load_data
from fpcg_ml.runs.evaluation import Scorer, scores_to_json
from fpcg_ml.runs.identity import flat_params, settings_key
from fpcg_ml.runs.plan import Job, method_name
from fpcg_ml.runs.resolve import SENSOR_TAG, resolve_stages, slots_of
from fpcg_ml.runs.study import run_study
from fpcg_ml.runtime.bundle import Bundle, load_bundle, save_bundle
from fpcg_ml.runtime.pipeline import Pipeline, build_pipeline
from fpcg_ml.runtime.probe import BUNDLE_ARTIFACT, PROBE_ARTIFACT, record_probe
from fpcg_ml.tracking.logged_model import log_pipeline_model
from fpcg_ml.tracking.processes import say
from fpcg_ml.tracking.store import Store
from fpcg_ml.tracking.tracker import Tracker, tracked_run
from fpcg_ml.training import components
from fpcg_ml.training.data import DataSource, plainest_layout
from fpcg_ml.training.fitting import FitContext, Fitted, fit_pipeline
from fpcg_ml.training.settings import SLOTS
from fpcg_ml.training.splits import all_women, women

WOMEN_ARTIFACT = "trained/women.json"


@dataclass(frozen=True)
class Outcome:
    """What a finished job has to show. `report` is text for the terminal."""

    run_id: str
    report: str
    metrics: dict[str, float] = field(default_factory=dict)
    pipeline: Pipeline | None = None


def run_job(store: Store, job: Job, is_verbose: bool = True) -> Outcome:
    """Run a job as one tracked run. An error marks the run, and is raised again."""
    config, experiment = job.config, job.config.tracking.experiment
    if config.study:
        name = job.name or config.names["experiment"] or "study"
        with tracked_run(store, experiment, name, job.all_tags, job.reopen) as tracker:
            log_config(tracker, config)
            return Outcome(tracker.run_id, *run_study(config.study, tracker, config.tracking.plots))
    try:
        data = load_data(config)
        config = resolve_stages(config, data)
    except Exception:
        if not job.tags:  # a lone run with a mistake in its settings is not worth a record
            raise
        with tracked_run(store, experiment, job.name, job.all_tags, job.reopen):
            raise
    method = (config.predictions and config.tracking.name) or method_name(config) or _default_name(config)
    fold = "" if config.protocol.fold is None else f", fold {config.protocol.fold} alone"
    name = job.name or f"{method} on {config.dataset_name}, seed {config.recipe.seed}{fold}"
    tags = {"method": method, "fpcg.settings": settings_key(config)} | run_tags(config, data) | job.all_tags
    tags |= {"fpcg.named": "true"} if config.tracking.name and not job.tags else {}
    with tracked_run(store, experiment, name, tags, job.reopen) as tracker:
        log_config(tracker, config)
        tracker.log_dataset(config.dataset_name, data_fingerprint(data))
        fitted = fit_job(config, data, tracker, is_verbose, job.share, is_alone=not job.tags)
        # The model is on disk before anything else can go wrong.
        has_bundle = fitted and _save_model(tracker, fitted, name)
        scorer = scorer_for(config, data, fitted, job.share)
        metrics = {
            part: _score(tracker, config, data, scorer, part, name, is_verbose) for part in ("val", "test")
        }
        if fitted and has_bundle:
            _log_model(tracker, fitted)
    rows = [
        {"Metric": heading} | {part: values.get(key) for part, values in metrics.items() if values}
        for key, heading in HEADINGS.items()
        if any(key in values for values in metrics.values())
    ]
    flat = {f"{part}/{key}": value for part, values in metrics.items() for key, value in values.items()}
    notes = [
        f"{tags['origin']} data",
        *["offline"] * config.offline,
        *["a trial run"] * bool(tags["fpcg.dev_run"]),
    ]
    return Outcome(
        tracker.run_id, f"{name} ({', '.join(notes)})\n{tables.as_text(rows)}", flat, scorer.pipeline
    )


def _default_name(config: RunConfig) -> str:
    """Of a run that names no stage: its model, and its detector where that is what matters."""
    model, detector = str(config.names["model"]), str(config.names["detector"])
    if model == "none":
        return detector
    return f"{model} + {detector}" if config.recipe.init_from else model


def run_tags(config: RunConfig, data: DataSource) -> dict[str, Any]:
    """What a resolved config runs, and on which data."""
    parts = data.split()
    scored = parts["test"] or data.recordings
    credits = sorted({str(r.meta["credit"]) for part in parts.values() for r in part if r.meta.get("credit")})
    return (
        {slot: config.names[slot] for slot in SLOTS}
        | {
            "dataset": config.dataset_name,
            SENSOR_TAG: data.recordings[0].layout.sensor,
            "origin": " and ".join(sorted({each.meta.get("origin", "unlabelled") for each in scored})),
            "credit": "; ".join(credits) or None,
            "mode": "offline" if config.offline else "streaming",
            "data_fingerprint": data_fingerprint(data),
            "fpcg.dev_run": "true" if config.recipe.trainer.get("fast_dev_run") else None,
        }
        | {f"fpcg.{part}_data": data.fingerprint_of(parts[part]) for part in ("val", "test") if parts[part]}
        | {
            f"fpcg.metric.{name}": "lower" if lower else "higher"
            for name, lower in register_metrics(config).items()
        }
    )


def log_config(tracker: Tracker, config: RunConfig) -> None:
    tracker.log_params(flat_params(config))
    tracker.log_file("config.yaml", yaml.safe_dump(config.values, sort_keys=False, allow_unicode=True))


def fit_job(
    config: RunConfig,
    data: DataSource,
    tracker: Tracker,
    is_verbose: bool = False,
    share: str | None = None,
    is_alone: bool = True,
) -> Fitted | None:
    """The pipeline of a resolved config, or None if it scores another tool's output."""
    if config.predictions:
        return None
    if config.bundle:
        bundle = load_bundle(config.bundle)
        _women_heard_by(bundle.manifest["source"].get("run_id"), config.bundle, data, tracker)
        return _from_bundle(bundle, config, data)
    heard = _women_heard_by(config.recipe.init_from, "the run of init_from", data, tracker)
    if data.test_data:
        _say_who_is_left_out(data)
    fitted = fit_pipeline(
        FitContext(slots_of(config), config.recipe, data, tracker, is_verbose, share, is_alone)
    )
    heard = heard.union(*(task.women for task in fitted.tasks.values()))
    if fitted.tasks:
        tracker.log_file(WOMEN_ARTIFACT, json.dumps(sorted(heard)))
    tracker.set_tags({"fpcg.modules": " ".join(fitted.tasks)})
    return fitted


def _say_who_is_left_out(data: DataSource) -> None:
    tested = all_women(data.split()["test"])
    if shared := [recording for recording in data.recordings if women(recording) & tested]:
        say(
            f"{len(shared)} of the {len(data.recordings)} recordings in data are left out, as their women "
            f"are in test_data too, such as {min(women(shared[0]) & tested)}. If these are other women of "
            "the same name, give each her own subject in a manifest."
        )


def _women_heard_by(run_id: str | None, what: str, data: DataSource, tracker: Tracker) -> set[str]:
    """Those whom a run learned from, if it is in the store. Warns if any of them is tested now."""
    heard: set[str] = set()
    if re.fullmatch("[0-9a-f]{32}", str(run_id)):
        with suppress(FpcgError), tempfile.TemporaryDirectory() as folder:
            heard = set(json.loads(tracker.store.download(str(run_id), WOMEN_ARTIFACT, folder).read_bytes()))
    if again := heard & all_women(data.split()["test"]):
        say(f"Warning: {what} learned from {len(again)} of the women who are tested here.")
        tracker.set_tags({"test_women_heard": len(again)})
    return heard


def _from_bundle(bundle: Bundle, config: RunConfig, data: DataSource) -> Fitted:
    """The bundle's pipeline, with any detector or rate that the config names in place of its own."""
    layout = plainest_layout(data.split()["test"] or data.recordings)
    pipeline, detector, rate = bundle.pipeline, config.stages["detector"], config.stages["rate"]
    if layout.sensor != pipeline.sensor:
        raise FpcgError(
            f"{config.bundle} is for the {pipeline.sensor} sensor, and these data are {layout.sensor}."
        )
    if detector or rate:
        other = build_pipeline(
            layout, pipeline.extractors, detector or pipeline.detector, rate, pipeline.front_end
        )
        pipeline = replace(pipeline, detector=other.detector, rate=other.rate if rate else pipeline.rate)
    return Fitted(pipeline, layout)


def scorer_for(config: RunConfig, data: DataSource, fitted: Fitted | None, share: str | None) -> Scorer:
    metrics = {name: components.build("metrics", entry) for name, entry in own_metrics(config).items()}
    if fitted is None:
        from fpcg_ml.runs.predictions import check_predictions

        parts = data.split()
        for warning in check_predictions(str(config.predictions), parts["val"] + parts["test"]):
            say(warning)
        return Scorer(None, config.tolerance_s, metrics, predictions=config.predictions)
    pipeline = fitted.pipeline.offline() if config.offline else fitted.pipeline
    is_shared = share and data.cache_dir and not fitted.not_exportable
    return Scorer(pipeline, config.tolerance_s, metrics, shared=data if is_shared else None)


def _score(
    tracker: Tracker,
    config: RunConfig,
    data: DataSource,
    scorer: Scorer,
    part: str,
    name: str,
    is_verbose: bool,
) -> dict[str, float]:
    recordings = data.split()[part]
    if not recordings:
        return {}
    page = None
    if part == "test" and config.tracking.plots:
        from fpcg_ml.report.run_page import RunPage

        page = RunPage(name, scorer.front_end(recordings[0]), config.tolerance_s, audio=config.tracking.audio)
    scores, rows, cpu_s = [], [], 0.0
    results = scorer.evaluate(recordings)
    for result in tqdm(results, part, len(recordings), leave=False, disable=None if is_verbose else True):
        scores.append(result.score)
        cpu_s += result.cpu_s
        recording, warnings = result.recording, sorted({notice.code for notice in result.output.notices})
        about = {
            "record": recording.name,
            "subject": result.score.subject,
            "duration_s": recording.duration_s,
        }
        rows.append(about | result.score.metrics | {"warnings": " ".join(warnings)})
        if page:
            page.add(recording, result.output, result.score)
    metrics = summarize(scores)
    tracker.log_metrics(metrics, prefix=f"{part}/")
    tracker.log_file(f"{part}/records.csv", tables.as_csv(rows))
    tracker.log_file(f"{part}/scores.json", scores_to_json(scores))
    if part == "test" and scorer.pipeline:
        tracker.log_metrics(
            {COST: 1000 * cpu_s / sum(each.duration_s for each in recordings)}, prefix="cost/"
        )
    for file_name, content in (page.files() if page else {}).items():
        tracker.log_file(file_name, content)
    return metrics


def _save_model(tracker: Tracker, fitted: Fitted, run_name: str) -> bool:
    source = {"run_id": tracker.run_id, "run_name": run_name}
    try:
        if fitted.not_exportable:
            raise FpcgError(fitted.not_exportable)
        save_bundle(fitted.pipeline, fitted.layout, tracker.artifacts / BUNDLE_ARTIFACT, source)
    except FpcgError as error:
        say(f"This run is not exportable, and leaves no {BUNDLE_ARTIFACT}: {error}")
        tracker.set_tags({"fpcg.not_exportable": str(error)})
        return False
    tracker.set_tags({"fpcg.bundle": "true"})
    return True


def _log_model(tracker: Tracker, fitted: Fitted) -> None:
    try:
        probe = record_probe(fitted.pipeline, fitted.layout) | fitted.layer_probe
        # `fpcg export` holds the bundle against the probe, so that must outlast a store that is down.
        with atomic_path(tracker.artifacts / PROBE_ARTIFACT) as kept:
            kept.write_bytes(safetensors.numpy.save(probe))
        if tracker.sync():
            log_pipeline_model(tracker.store, tracker.run_id, tracker.artifacts / BUNDLE_ARTIFACT, probe)
    except FpcgError as error:
        say(f"{BUNDLE_ARTIFACT} is kept, but not logged as an MLflow model: {error}")
