"""Make a run's trained stage the shipped one: python -m experiments.install RUN GROUP/NAME

It rewrites, in conf/GROUP/NAME.yaml, the settings that the training changed, and the weights files that the
config names.
"""

import argparse
import re
import sys
import tempfile
from typing import Any

import numpy as np
import yaml

from fpcg_ml import catalog
from fpcg_ml.atomic import atomic_path, write_text
from fpcg_ml.errors import FpcgError
from fpcg_ml.tracking.store import open_store
from fpcg_ml.tracking.trained_bundle import fetch_trained_bundle
from fpcg_ml.training.settings import weights_artifact

_NOT_LEARNED = ("hop_s", "lag_s", "canceller")
"""A pipeline shortens a detector's waiting to fit its other stages, and a mask builds its canceller."""


def install(reference: str, group: str, name: str) -> None:
    config, trained = catalog.load_config(group, name), fetch_trained_bundle(reference)
    pipeline, kind = trained.bundle.pipeline, catalog.import_target(config["_target_"])
    stages = [s for s in (*pipeline.extractors, pipeline.detector, pipeline.rate) if type(s) is kind]
    if not stages:
        raise FpcgError(f"Run {reference} has no {kind.__name__}.")
    path = catalog.CONF_DIR / group / f"{name}.yaml"
    text, files = path.read_text(encoding="utf-8"), {}
    for key in config.keys() - catalog.reserved_keys(config):
        value = getattr(stages[-1], key)
        if isinstance(config[key], dict) and "_file_" in config[key]:
            files[config[key]["_file_"]] = value
        elif key not in _NOT_LEARNED and _plain(value) != _plain(config[key]):
            line = yaml.safe_dump([_plain(value)], default_flow_style=True, width=np.inf).strip()[1:-1]
            text, count = re.subn(rf"(?m)^{key}: .*?(\s+#.*)?$", rf"{key}: {line}\1", text)
            text += "" if count else f"{key}: {line}\n"
    if config.get("torch_weights"):
        with tempfile.TemporaryDirectory() as folder:
            stored = open_store().download(trained.source["run_id"], weights_artifact(group), folder)
            files[config["torch_weights"]] = stored.read_bytes()
    for file_name, content in files.items():
        with atomic_path(catalog.WEIGHTS_DIR / file_name) as temporary:
            temporary.write_bytes(content)
    write_text(path, text)
    print(f"Wrote {', '.join([path.name, *files])} from {trained.source['run_name']}.")


def _plain(value: Any) -> Any:
    if isinstance(value, tuple | list | np.ndarray):
        return [_plain(item) for item in value]
    return float(f"{value:.6g}") if isinstance(value, float | np.floating) else value


if __name__ == "__main__":
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("run")
    parser.add_argument("config", help="as in detector/learned")
    arguments = parser.parse_args()
    try:
        install(arguments.run, *arguments.config.partition("/")[::2])
    except FpcgError as error:
        sys.exit(str(error))
