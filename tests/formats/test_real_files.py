import json

import numpy as np
import pytest
import wfdb
from numpy.testing import assert_allclose, assert_array_equal

from fpcg_ml.datasets import load_dataset, load_folder
from fpcg_ml.formats import read_recording
from fpcg_ml.formats.labels import read_ctg
from tests.formats.writers import inspect


def expected_channels(entry):
    blocks = entry.get("segments") or entry.get("blocks") or [entry]
    return [
        {"sample_rate_hz": block.get("sample_rate_hz"), **channel}
        for block in blocks
        for channel in block["channels"]
    ]


@pytest.mark.parametrize("folder", ["lvm", "tdms", "labchart_txt", "labchart_mat", "interferometer_3x3"])
def test_daq_files_match_their_expected_values(real_data, folder):
    entries = json.loads((real_data / "daq" / folder / "expected.json").read_text(encoding="utf-8"))
    for name, entry in entries.items():
        if "table" in entry:
            continue
        blocks = inspect(real_data / "daq" / folder / name)["blocks"]
        groups = {channel.get("group") for channel in expected_channels(entry)}
        assert len(blocks) == len(entry.get("segments") or entry.get("blocks") or groups)
        found = [channel for block in blocks for channel in block["channels"]]
        for channel, expected in zip(found, expected_channels(entry), strict=True):
            named = (expected.get("unit_name") or "").strip("*")
            unit = expected.get("unit") or named or expected.get("range", "").partition(" ")[2]
            assert (channel["name"], channel["unit"]) == (expected["name"], unit or None), name
            assert (channel["samples"], channel["missing"]) == (expected["n"], expected["n_nan"]), name
            for key in ("first", "mean"):
                assert channel[key] == (expected[key] and pytest.approx(expected[key], abs=1e-9)), name
            if (expected["sample_rate_hz"] or 1) != 1:
                assert channel["fs"] == pytest.approx(expected["sample_rate_hz"]), name
            elif name != "comma_software_timed.lvm":
                assert channel["fs"] is None, name


def test_cinc2013_equals_wfdb_and_its_text_form(real_data):
    folder = real_data / "cinc2013_set_a"
    recordings = {recording.name: recording for recording in load_dataset("cinc2013", real_data)}
    for name, recording in recordings.items():
        assert_allclose(recording.signals, wfdb.rdrecord(str(folder / name)).p_signal.T)
        assert_allclose(recording.truth.beats_s * 1000, wfdb.rdann(str(folder / name), "fqrs").sample)
    (text,) = load_dataset("cinc2013", folder / "text_form")
    assert_allclose(text.signals, recordings["a64"].signals)
    assert_array_equal(text.truth.beats_s, recordings["a64"].truth.beats_s)
    assert recordings["a54"].truth.labelled_s == pytest.approx((0, 27.5), abs=0.2)


def test_the_sufhsdb_spreadsheet_gives_the_derived_table(real_data):
    for recording in load_dataset("sufhsdb", real_data):
        table = read_ctg(real_data / "sufhsdb" / "ctg_fhr.csv", recording.name)
        assert_array_equal(recording.truth.ctg if len(table) else table, table)
        assert read_recording(real_data / "sufhsdb" / f"{recording.name}.wav").signals.shape[0] == 1


def test_the_other_sets_load_with_their_truth(real_data):
    fpcgdb = load_dataset("fpcgdb", real_data, clips=True)
    assert len({recording.subject for recording in fpcgdb}) == len(fpcgdb)
    assert all(np.ptp(r.truth.labelled_s) < 61 for r in fpcgdb if not r.meta["clip"])
    assert all(
        r.layout.names[0] == "Abdomen_1" and len(r.truth.beats_s) > 500
        for r in load_dataset("adfecgdb", real_data)
    )
    assert all(
        r.truth.beats_s is None and len(r.layout.thoracic) == 2 for r in load_dataset("nifecgdb", real_data)
    )
    assert [(r.layout.fs, r.signals.shape) for r in load_dataset("daisy", real_data)] == [(250, (8, 2500))]
    for sensor in ("piezo", "interferometer"):
        assert [r.truth.fetal.shape for r in load_folder(real_data / "mixtures", sensor=sensor)] == [
            (60_000,)
        ] * 3
