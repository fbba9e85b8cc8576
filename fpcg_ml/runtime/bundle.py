"""The bundle: a whole pipeline in one ZIP file, with no code and no pickle. See docs/bundle.md."""

import hashlib
import json
import zipfile
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any, TypeVar

import safetensors.numpy

from fpcg_ml import __version__
from fpcg_ml.atomic import atomic_path
from fpcg_ml.errors import FpcgError
from fpcg_ml.kernels.onnx_session import refuse_external_data
from fpcg_ml.recording import Layout
from fpcg_ml.rhythm.checks.stage import BeatCheck
from fpcg_ml.runtime._stage_codec import StageCodec
from fpcg_ml.runtime.pipeline import Pipeline
from fpcg_ml.stages import RATE_HZ, Detector, Extractor, FrontEnd, RateEstimator, Stage

_FORMAT = "fpcg-bundle"
_VERSION = 1
_MANIFEST = "manifest.json"
_WEIGHTS = "weights.safetensors"
_MAX_MANIFEST_BYTES = 4 << 20
_MAX_BYTES = 256 << 20

_StageT = TypeVar("_StageT", bound=Stage)


@dataclass(frozen=True)
class Bundle:
    """A loaded bundle.

    Args:
        pipeline: ready to run or stream.
        layout: what it was made for. A stream may bring any other that the stages accept.
        manifest: the file's manifest, as docs/bundle.md describes it.
    """

    pipeline: Pipeline
    layout: Layout
    manifest: dict[str, Any]


def save_bundle(
    pipeline: Pipeline, layout: Layout, path: str | Path, source: Mapping[str, Any] | None = None
) -> None:
    """Write atomically; equal arguments give equal bytes.

    Args:
        pipeline: a streaming pipeline, whose stages hold only JSON values, arrays and bytes.
        layout: the channels that it was made for.
        path: the file, by custom `*.fpcg`.
        source: JSON values to keep with it, such as metrics.
    """
    if pipeline.is_offline:
        raise FpcgError("A bundle holds the streaming pipeline, which serves both modes. Save that one.")
    codec = StageCodec()
    stages = {
        "front_end": codec.encode_stage(pipeline.front_end, "front_end"),
        "extractors": [
            codec.encode_stage(stage, f"extractors.{index}")
            for index, stage in enumerate(pipeline.extractors)
        ],
        "detector": codec.encode_stage(pipeline.detector, "detector"),
        "rate": codec.encode_stage(pipeline.rate, "rate"),
        "maternal": pipeline.maternal and codec.encode_stage(pipeline.maternal, "maternal"),
        "check": pipeline.check and codec.encode_stage(pipeline.check, "check"),
    }
    for content in codec.files.values():
        refuse_external_data(content)
    members = {_WEIGHTS: safetensors.numpy.save(codec.arrays), **codec.files}
    manifest = {
        "format": _FORMAT,
        "version": _VERSION,
        "written_by": f"fpcg-ml {__version__}",
        "sensor": pipeline.sensor,
        "rate_hz": RATE_HZ,
        "lookahead_s": float(pipeline.lookahead_s),
        "layout": _strict_json(asdict(layout)),
        "stages": stages,
        "source": _strict_json(dict(source or {})),
        "sha256": {name: hashlib.sha256(content).hexdigest() for name, content in members.items()},
    }
    manifest["manifest_sha256"] = _manifest_digest(manifest)
    text = json.dumps(manifest, indent=1, allow_nan=False).encode()
    if len(text) > _MAX_MANIFEST_BYTES or sum(map(len, members.values())) > _MAX_BYTES:
        raise FpcgError(
            f"A bundle holds at most {_MAX_BYTES >> 20} MB of weights and {_MAX_MANIFEST_BYTES >> 20} MB of "
            "settings. Use a smaller model, and keep long lists of numbers in arrays."
        )
    with atomic_path(path) as temporary, zipfile.ZipFile(temporary, "w") as archive:
        for name, content in {_MANIFEST: text, **members}.items():
            entry = zipfile.ZipInfo(name)
            entry.external_attr = 0o644 << 16
            archive.writestr(entry, content, zipfile.ZIP_DEFLATED)


def load_bundle(path: str | Path) -> Bundle:
    """Read and check a bundle. Raises FpcgError if it is missing, damaged, or from a newer release.

    Args:
        path: a file from `fpcg export` or `save_bundle`.

    Example:
        >>> output = load_bundle("model.fpcg").pipeline.run(recording)
    """
    path = Path(path)
    if not path.is_file():
        raise FpcgError(f"There is no bundle file at {path}. Write one with `fpcg export`.")
    with path.open("rb") as file:
        if file.read(2) != b"PK":
            raise FpcgError(f"{path} is not a bundle. Write one with `fpcg export`.")
        try:
            with zipfile.ZipFile(file) as archive:
                return _read(archive)
        except FpcgError as error:
            raise FpcgError(f"Cannot load {path}: {error}") from error
        except Exception as error:  # Damage surfaces as almost any error of zipfile, zlib, json or a stage.
            cause = (
                f"{error} is missing" if isinstance(error, KeyError) else str(error) or type(error).__name__
            )
            raise FpcgError(f"The bundle {path} is damaged ({cause}). Copy or export it again.") from error


def _read(archive: zipfile.ZipFile) -> Bundle:
    manifest = _read_manifest(archive)
    members, room_bytes = {}, _MAX_BYTES
    for name, digest in manifest["sha256"].items():
        members[name] = _read_member(archive, name, room_bytes)
        room_bytes -= len(members[name])
        if hashlib.sha256(members[name]).hexdigest() != digest:
            raise ValueError(f"the checksum of {name} is wrong")
    codec = StageCodec(safetensors.numpy.load(members.pop(_WEIGHTS)), members)
    for content in codec.files.values():
        refuse_external_data(content)

    def stage(entry: Mapping[str, Any], kind: type[_StageT]) -> _StageT:
        decoded = codec.decode_stage(entry)
        if not isinstance(decoded, kind):
            raise TypeError(f"{type(decoded).__name__} is no {kind.__name__}")
        return decoded

    stages = manifest["stages"]
    pipeline = Pipeline(
        manifest["sensor"],
        stage(stages["front_end"], FrontEnd),
        tuple(stage(entry, Extractor) for entry in stages["extractors"]),
        stage(stages["detector"], Detector),
        stage(stages["rate"], RateEstimator),
        stage(stages["maternal"], Detector) if stages["maternal"] else None,
    )
    # The first bundles name no check, and get the default one.
    if "check" in stages:
        pipeline = replace(pipeline, check=stage(stages["check"], BeatCheck) if stages["check"] else None)
    described = manifest["layout"]
    layout = Layout(
        described["fs"],
        tuple(described["names"]),
        tuple(described["abdominal"]),
        tuple(described["thoracic"]),
        described["sensor"],
        tuple(described["units"]),
    )
    # Settings that cannot run should fail here, not on a stream's first chunk.
    pipeline.start(layout)
    return Bundle(pipeline, layout, manifest)


def _read_manifest(archive: zipfile.ZipFile) -> dict[str, Any]:
    has_manifest = _MANIFEST in archive.namelist()
    manifest = json.loads(_read_member(archive, _MANIFEST, _MAX_MANIFEST_BYTES)) if has_manifest else None
    if not isinstance(manifest, dict) or manifest.get("format") != _FORMAT:
        raise FpcgError("it is a ZIP file, but not a bundle. Write one with `fpcg export`.")
    if manifest["version"] > _VERSION:
        raise FpcgError(
            f"its format is version {manifest['version']}, newer than version {_VERSION} of this release. "
            "Upgrade fpcg-ml."
        )
    if manifest["manifest_sha256"] != _manifest_digest(manifest):
        raise ValueError("the checksum of the manifest is wrong")
    return manifest


def _read_member(archive: zipfile.ZipFile, name: str, max_bytes: int) -> bytes:
    if name not in archive.namelist():
        raise KeyError(name)
    entry = archive.getinfo(name)
    # Only these two methods unpack in bounded steps.
    if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ValueError(f"{name} is not stored or deflated")
    if entry.file_size > max_bytes:
        raise ValueError(f"{name} claims {entry.file_size} bytes, past the limit of {max_bytes}")
    with archive.open(entry) as member:
        return member.read(entry.file_size + 1)


def _manifest_digest(manifest: Mapping[str, Any]) -> str:
    content = {key: value for key, value in manifest.items() if key != "manifest_sha256"}
    return hashlib.sha256(json.dumps(content, sort_keys=True, separators=(",", ":")).encode()).hexdigest()


def _strict_json(value: Any) -> Any:
    """NumPy values become plain ones, NaN and infinity null, and anything else its text."""
    text = json.dumps(value, default=lambda item: item.tolist() if hasattr(item, "tolist") else str(item))
    return json.loads(text, parse_constant=lambda _: None)
