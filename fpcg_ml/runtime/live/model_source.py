"""What `fpcg stream` and `fpcg serve` run: one bundle, or the shipped default for each stream's channels."""

from pathlib import Path

from fpcg_ml.catalog import config_names
from fpcg_ml.errors import FpcgError
from fpcg_ml.recording import Layout
from fpcg_ml.runtime.bundle import load_bundle
from fpcg_ml.runtime.live import DEFAULT_MODEL
from fpcg_ml.runtime.pipeline import Pipeline, build_pipeline, default_model


class ModelSource:
    """`name` is a bundle's path, or `default`."""

    def __init__(self, name: str | Path) -> None:
        if not Path(name).exists() and name in config_names("model"):
            raise FpcgError(
                f"{name} is a method, not a bundle. Make one with `fpcg export --model {name} --out "
                f"model.fpcg`, or use `{DEFAULT_MODEL}`."
            )
        self.bundle = None if name == DEFAULT_MODEL else load_bundle(name)
        self.layout = self.bundle.layout if self.bundle else None
        self.sensor = self.bundle.pipeline.sensor if self.bundle else "acoustic"
        self.label = (
            f"{Path(name).name}@{self.bundle.manifest['manifest_sha256'][:8]}"
            if self.bundle
            else DEFAULT_MODEL
        )
        self._defaults: dict[tuple[str, str], Pipeline] = {}

    def pipeline_for(self, layout: Layout) -> Pipeline:
        if self.bundle is None:
            key = (layout.sensor, default_model(layout))
            if key not in self._defaults:
                self._defaults[key] = build_pipeline(layout)
            return self._defaults[key]
        if layout.sensor != self.sensor:
            raise FpcgError(
                f"This bundle is for the {self.sensor} sensor, and the input is {layout.sensor}. "
                f"Use a bundle for that sensor, or `{DEFAULT_MODEL}`."
            )
        return self.bundle.pipeline
