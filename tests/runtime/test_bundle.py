import hashlib
import json
import sys
import zipfile
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import onnx
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fpcg_ml import catalog
from fpcg_ml.cli.main import main
from fpcg_ml.errors import FpcgError
from fpcg_ml.kernels.onnx_session import session_for
from fpcg_ml.metrics.beats import score_beats
from fpcg_ml.runtime.bundle import load_bundle, save_bundle
from fpcg_ml.runtime.probe import check_probe, record_probe
from fpcg_ml.stages import Extractor


@dataclass(frozen=True)
class Holder(Extractor):
    value: object = None
    derived: int = field(default=0, init=False)

    def start(self, empty):
        return None

    def process(self, state, chunk, final=False):
        return chunk


def members_of(path):
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def write_members(path, members):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)


def rewrite(path, change):
    """Change the manifest, and renew its checksum as docs/bundle.md says."""
    members = members_of(path)
    manifest = json.loads(members["manifest.json"])
    del manifest["manifest_sha256"]
    change(manifest)
    digest = hashlib.sha256(json.dumps(manifest, sort_keys=True, separators=(",", ":")).encode()).hexdigest()
    write_members(path, members | {"manifest.json": json.dumps(manifest | {"manifest_sha256": digest})})


def shipped_configs():
    for group in ("model", "detector", "rate", "sensor"):
        for name in catalog.config_names(group):
            about = catalog.load_config(group, name).get("about", {})
            if about.get("untrained"):  # it has no weights to export until a run gives it some
                continue
            sensors = about.get("sensors")
            options = [f"--{group}", name] + (["--sensor", sensors[0]] if sensors else [])
            yield pytest.param(options, id=f"{group}={name}")


def test_a_network_without_weights_is_not_exported(tmp_path, capsys):
    assert main(["export", "--detector", "unet", "--out", str(tmp_path / "a.fpcg")]) == 1
    assert "Train it with" in capsys.readouterr().err


@pytest.mark.parametrize("options", list(shipped_configs()))
def test_every_shipped_config_exports_and_loads_unchanged(options, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("fpcg_ml.runtime.probe._PROBE_S", 2.0)
    assert main(["export", *options, "--out", str(tmp_path / "a.fpcg")]) == 0, capsys.readouterr().err
    assert "relative difference 0)" in capsys.readouterr().out
    bundle = load_bundle(tmp_path / "a.fpcg")
    assert '"module"' not in json.dumps(bundle.manifest["stages"])
    save_bundle(bundle.pipeline, bundle.layout, tmp_path / "b.fpcg", bundle.manifest["source"])
    assert (tmp_path / "a.fpcg").read_bytes() == (tmp_path / "b.fpcg").read_bytes()


def test_every_kind_of_field_comes_back(pipeline, recording, tmp_path):
    def stored(value):
        save_bundle(replace(pipeline, extractors=(Holder(value),)), recording.layout, tmp_path / "b.fpcg")
        return load_bundle(tmp_path / "b.fpcg").pipeline.extractors[0].value

    plain = (None, True, 3, 0.1, -np.inf, "é", b"\x00location", [1, (2,)], {"array": "x"}, Holder(1))
    assert repr(stored(plain)) == repr(plain)
    grid = np.arange(12.0).reshape(3, 4)
    for array in (grid.T, grid[:, ::2], grid.astype(np.float32), grid > 3, np.array(2), np.empty((0, 3))):
        np.testing.assert_array_equal(stored(array), array, strict=True)
    with pytest.raises(FpcgError, match=r"cannot store extractors\.0\.value, a set"):
        stored({1})


def test_the_version_1_bundle_still_finds_the_true_beats():
    from fpcg_ml.formats import read_recording

    fixtures = Path(__file__).parent / "fixtures"
    bundle, logged = load_bundle(fixtures / "v1.fpcg"), read_recording(fixtures / "v1.fpcglog")
    assert (bundle.manifest["version"], logged.signals.shape) == (1, (2, 20_000))
    assert "'simulated'" in logged.meta["notes"][0]
    assert np.isfinite(logged.signals).all()
    true_s = np.loadtxt(fixtures / "v1_beats.csv", skiprows=1)
    score = score_beats(true_s[true_s > 5], bundle.pipeline.run(logged).beats.time_s, labelled_s=(5, 20))
    assert score.f1 > 95


@pytest.mark.parametrize(
    ("change", "advice"),
    [
        (lambda m: m.update(version=2), "newer than version 1"),
        (lambda m: m["stages"]["rate"].update({"class": "Unheard"}), "no stage named 'Unheard'"),
        (lambda m: m["stages"]["rate"]["fields"].update(novel=1), "no setting 'novel'"),
        (lambda m: m["stages"]["rate"]["fields"].update(min_bpm="48"), "damaged"),
        (lambda m: m["stages"]["front_end"]["fields"].update(band_hz=[1, None]), "band_hz cannot be"),
        (lambda m: m["stages"].update(detector=m["stages"]["rate"]), "is no Detector"),
        (lambda m: m["sha256"].update({"weights.safetensors": "0"}), "checksum of weights"),
        (lambda m: m["sha256"].update(absent="0"), "'absent' is missing"),
    ],
)
def test_a_bundle_that_cannot_be_used_says_why(bundle, change, advice):
    rewrite(bundle, change)
    with pytest.raises(FpcgError, match=advice):
        load_bundle(bundle)


def test_other_files_and_edited_settings_are_refused(bundle):
    members = members_of(bundle)
    for content, advice in (
        ({"data.npy": b""}, "not a bundle"),
        (members | {"manifest.json": members["manifest.json"].replace(b"48.0", b"49.0")}, "checksum"),
        (members | {"manifest.json": b" " * (5 << 20)}, "past the limit"),
    ):
        write_members(bundle, content)
        with pytest.raises(FpcgError, match=advice):
            load_bundle(bundle)
    bundle.write_bytes(b"")
    for path in (bundle, bundle.parent, bundle.parent / "absent"):
        with pytest.raises(FpcgError, match="fpcg export"):
            load_bundle(path)


def test_a_module_is_imported_only_when_the_user_names_it(bundle, tmp_path, monkeypatch):
    source = "from fpcg_ml.rhythm.rate import IntervalRate\nclass Mine(IntervalRate): pass\n"
    (tmp_path / "plugin_of_mine.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    rewrite(bundle, lambda m: m["stages"]["rate"].update({"class": "Mine", "module": "plugin_of_mine"}))
    with pytest.raises(FpcgError, match="FPCG_IMPORT"):
        load_bundle(bundle)
    assert "plugin_of_mine" not in sys.modules
    monkeypatch.setenv("FPCG_IMPORT", "plugin_of_mine")
    assert type(load_bundle(bundle).pipeline.rate).__name__ == "Mine"


def test_onnx_with_weights_in_another_file_is_refused(pipeline, recording, bundle):
    tensor = onnx.numpy_helper.from_array(np.zeros(4, np.float32))
    onnx.external_data_helper.set_external_data(tensor, "weights.bin")
    node = onnx.helper.make_node("Constant", [], ["y"], value=tensor)
    model = onnx.helper.make_model(onnx.helper.make_graph([node], "g", [], [])).SerializeToString()
    with pytest.raises(FpcgError, match="another file"):
        session_for(model)
    with pytest.raises(FpcgError, match="another file"):
        save_bundle(replace(pipeline, extractors=(Holder(model),)), recording.layout, bundle)
    write_members(bundle, members_of(bundle) | {"a.onnx": model})
    rewrite(bundle, lambda m: m["sha256"].update({"a.onnx": hashlib.sha256(model).hexdigest()}))
    with pytest.raises(FpcgError, match="another file"):
        load_bundle(bundle)
    with pytest.raises(FpcgError, match="cannot load"):
        session_for(b"\x08no model")


def one_node_model(operator, element_type):
    x, y = (onnx.helper.make_tensor_value_info(name, element_type, [2]) for name in "xy")
    graph = onnx.helper.make_graph([onnx.helper.make_node(operator, ["x"], ["y"])], "g", [x], [y])
    model = onnx.helper.make_model(graph, ir_version=10, opset_imports=[onnx.helper.make_opsetid("", 18)])
    return model.SerializeToString()


def test_onnx_runtimes_failures_are_ours():
    with pytest.raises(FpcgError, match="float32"):
        session_for(one_node_model("Asinh", onnx.TensorProto.DOUBLE))
    session = session_for(one_node_model("Neg", onnx.TensorProto.FLOAT))
    assert session.run(None, {"x": np.float32([1, 2])})[0].tolist() == [-1, -2]
    with pytest.raises(FpcgError, match="cannot run"):
        session.run(None, {"x": np.zeros(3)})


def test_the_probe_tells_another_model_apart(bundle, pipeline, recording):
    assert check_probe(load_bundle(bundle), record_probe(pipeline, recording.layout)) == 0
    *before, canceller = pipeline.extractors
    other = replace(pipeline, extractors=(*before, replace(canceller, mu=0.9 * canceller.mu)))
    with pytest.raises(FpcgError, match="disagree"):
        check_probe(load_bundle(bundle), record_probe(other, recording.layout))


def test_damaged_bytes_give_our_error_or_the_same_pipeline(bundle):
    whole, manifest, random = bundle.read_bytes(), load_bundle(bundle).manifest, np.random.default_rng(0)
    refused = 0
    for turn in range(400):
        damaged = bytearray(whole[: random.integers(len(whole))] if turn % 4 == 0 else whole)
        for place in random.integers(len(damaged), size=turn % 4):
            damaged[place] = random.integers(256)
        bundle.write_bytes(damaged)
        try:
            assert load_bundle(bundle).manifest == manifest
        except FpcgError:
            refused += 1
    assert refused > 300


def places_in(node):
    for key, child in node.items() if isinstance(node, dict) else enumerate(node):
        yield node, key
        if isinstance(child, dict | list):
            yield from places_in(child)


def test_a_wrong_value_anywhere_in_the_manifest_gives_our_error_or_a_pipeline_that_runs(bundle, recording):
    whole = bundle.read_bytes()

    @settings(max_examples=200, derandomize=True, deadline=None, database=None)
    @given(
        st.integers(0, 10**6), st.sampled_from([None, True, -1, 0, 2.5, 10**12, 1e300, "", "x", [], {}, [[]]])
    )
    def check(number, value):
        def change(manifest):
            places = list(places_in(manifest))
            parent, key = places[number % len(places)]
            parent[key] = value

        bundle.write_bytes(whole)
        rewrite(bundle, change)
        try:
            output = load_bundle(bundle).pipeline.run(replace(recording, signals=recording.signals[:, :2000]))
        except FpcgError:
            return
        assert len(output.fetal) == 2000

    check()
