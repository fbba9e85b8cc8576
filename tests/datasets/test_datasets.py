"""Folders, manifests, label files and the public sets' layouts."""

import numpy as np
import pytest
import soundfile
from numpy.testing import assert_allclose, assert_array_equal

from fpcg_ml.datasets import load_dataset, load_folder
from fpcg_ml.errors import FpcgError
from fpcg_ml.formats.labels import read_beats, read_ctg
from tests.formats.writers import (
    annotation_bytes,
    csv_text,
    labchart_text,
    noise,
    put,
    write_edf,
    write_wfdb,
    write_xlsx,
)

SIGNALS = noise(2, 2000)


def wav(path, signals=SIGNALS, fs=100):
    path.parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(path, signals.T, fs, "DOUBLE")


@pytest.mark.parametrize(
    "text",
    [
        "time_s\n0.5\n1.25\n2\n",
        "0.5\n1.25\n2.0\n",
        "sep=,\nNaN\n0.5\n1.25\n2.0\n",
        "0,5\r\n1,25\r\n2\r\n",
        "Beats of bed 2\n\nTime (ms);quality\n1250;0,9\n500;0,8\n2000;1\n;\n",
        "sample\n500\n1250\n2000\n",
        "500\n1250\n2000\n",
        ",time_s\n0,0.5\n1,1.25\n2,2\n",
        "beat,time_s\n1,0.5\n2,1.25\n3,2\n",
        "time\n0:00.5\n0:01.25\n0:02\n",
        "record,time_s\nr,0.5\nq,0.7\nr,1.25\nr.wav,2\n",
        "0.45\t0.55\tS1\n0.7\t0.7\tS2\n1.25\t1.25\tS1\n2\t2\ts1\n",
    ],
)
def test_beat_labels_in_any_spelling(tmp_path, text):
    assert_allclose(read_beats(put(tmp_path / "b.csv", text, "utf-16"), 1000, [], "r"), [0.5, 1.25, 2])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("500\n950\n1400\n", "samples or milliseconds"),
        ("time_s\n0.5\nsoon\n", "Line 3: 'soon'"),
        ('sample\n200\n631\n"1,062"\n', "decimals or thousands"),
        ("sample\n1.062\n1.262\n1.462\n1.662\n1.862\n2.062\n", "thousands marks"),
        ("when\n0.5\n", "time_s, time_ms or sample"),
        ("time\n500\n950\n1400\n1850\n2300\n2750\n", "not in seconds"),
        ("time_s,quality\n0,5,0,9\n", "Line 2 has 4 cells"),
    ],
)
def test_unclear_beat_labels_are_refused(tmp_path, text, message):
    with pytest.raises(FpcgError, match=message):
        read_beats(put(tmp_path / "b.csv", text), 500, [])


def test_ctg_points_become_windows_without_the_signal_loss(tmp_path):
    path = put(tmp_path / "c.csv", "Time [s];FHR (bpm);toco\n1;140,5;3\n2;0;3\n3;;3\n4;150;3\n")
    assert_array_equal(read_ctg(path), [[0.5, 1.5, 140.5], [3.5, 4.5, 150]])


MANIFEST = """file,subject,abdominal,thoracic,week,beats,ctg,ctg_offset_s,ward
day1/a.wav,Zo\u00eb,2,1,36+2,labels.csv,trace.csv,-2.5,B
b.wav,007,"1,2",,31,,,,
"""


@pytest.fixture
def folder(tmp_path):
    wav(tmp_path / "day1/a.wav")
    wav(tmp_path / "b.wav")
    put(tmp_path / "labels.csv", "time_s\n8\n8.5\n9\n")
    put(tmp_path / "trace.csv", "start_s,end_s,fhr_bpm\n0,4,130\n4,14,140\n24,34,150\n")
    return tmp_path


@pytest.mark.parametrize(
    "manifest",
    [
        MANIFEST,
        MANIFEST.encode("cp1252"),
        MANIFEST.replace("\u00eb", "e\u0308"),
        MANIFEST.encode() + b"# caf\xe9\n",
        MANIFEST.replace(",", "\t").replace('"1\t2"', "1,2").encode("utf-16"),
        "Study 4\n\n" + MANIFEST.replace(",", ";").replace('"1;2"', "1,2").replace("2.5", "2,5") + ";;;\n",
        MANIFEST.replace("day1/", "day1\\").replace("file,subject", "File Name, Subject ID"),
    ],
)
def test_a_manifest_gives_roles_subjects_and_truth(folder, manifest):
    put(folder / "manifest.csv", manifest)
    first, second = load_folder(folder)
    assert (first.subject, second.subject) == ("recorded/Zo\u00eb", "recorded/007")
    assert (first.layout.abdominal, first.layout.thoracic, second.layout.abdominal) == ((1,), (0,), (0, 1))
    assert (first.meta["week"], first.meta["ward"], first.meta["origin"]) == (36.29, "B", "real")
    assert_array_equal(first.truth.beats_s, [8, 8.5, 9])
    assert first.truth.labelled_s == pytest.approx((7.85, 9.15))
    assert_array_equal(first.truth.ctg, [[1.5, 11.5, 140]])
    assert second.truth.beats_s is None


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("subject", "subjet", "Did you mean 'subject'"),
        ("007", "", "Line 3 has no subject"),
        ("007", "ZO\u00cb", "same woman"),
        ('"1,2",,31,,,,', "1,2,,31,,,,C", "quotation marks"),
        ("31", "310", "not a week"),
        ("b.wav", "c.wav", "c.wav: There is no such file"),
        ("-2.5", "900", "Check ctg_offset_s"),
    ],
)
def test_a_faulty_manifest_is_refused(folder, old, new, message):
    put(folder / "manifest.csv", MANIFEST.replace(old, new))
    with pytest.raises(FpcgError, match=message):
        load_folder(folder)


def test_a_manifest_in_another_code_page_is_refused(folder):
    put(folder / "manifest.csv", MANIFEST.replace("Zo\u00eb", "\u0417\u043e\u044f"), "cp1251")
    with pytest.raises(FpcgError, match=r"Line 2 .* UTF-8"):
        load_folder(folder)


def test_without_a_manifest_sidecars_are_truth_and_not_recordings(tmp_path):
    put(tmp_path / "a.csv", csv_text(SIGNALS, 100))
    put(tmp_path / "a.beats.csv", "time_s\n1\n19\n")
    tone = np.sin(np.arange(4000) / 20)
    wav(tmp_path / "a.fetal.wav", tone, 200)
    put(tmp_path / "README.txt", "Recorded in May.")
    write_wfdb(tmp_path / "b", SIGNALS)
    first, _ = load_folder(tmp_path)
    assert_allclose(first.truth.fetal[50:-50], tone[::2][50:-50], atol=1e-2)
    assert_array_equal(first.truth.beats_s, [1, 19])


def test_subfolders_are_women_and_blocks_are_recordings_of_one(tmp_path):
    for name in ("ann/1.txt", "bea/1.txt"):
        put(tmp_path / name, labchart_text(SIGNALS, "0.01 s", 100) * 2)
    assert [(r.name, r.subject[9:]) for r in load_folder(tmp_path, sensor="piezo")] == [
        (f"{woman}-1-block{block}", woman) for woman in ("ann", "bea") for block in (1, 2)
    ]


def test_bad_files_are_reported_together_or_skipped(tmp_path, capsys):
    wav(tmp_path / "good.wav", SIGNALS[0])
    put(tmp_path / "x.wav", b"")
    put(tmp_path / "y.wav", b"RIFF\0")
    with pytest.raises(FpcgError, match=r"(?s)2 of 3.*x\.wav: The file is empty.*y\.wav"):
        load_folder(tmp_path)
    assert [recording.name for recording in load_folder(tmp_path, skip_bad=True)] == ["good"]
    assert "Skipped" in capsys.readouterr().err


def test_a_woman_keeps_her_id_across_sets_in_physionets_layout(tmp_path, monkeypatch):
    files, leads = tmp_path / "physionet.org/files", [f"AECG{n}" for n in (1, 2, 3, 4)]
    for name in ("a01", "a04", "a33"):
        header = write_wfdb(files / "challenge-2013/1.0.0/set-a" / name, noise(4), leads)
        put(header.with_suffix(".fqrs"), annotation_bytes([(1, 10), (1, 50)]))
    write_edf(files / "adfecgdb/1.0.0/r01.edf", SIGNALS, ("Direct_1", "Abdomen_1"))
    monkeypatch.setenv("FPCG_DATA", str(tmp_path))
    (labour,), (other, cut) = load_dataset("adfecgdb"), load_dataset("cinc2013", drop_unreliable=True)
    assert cut.subject == labour.subject != other.subject
    assert labour.layout.names == ("Abdomen_1",)
    assert_allclose(cut.truth.beats_s, [0.01, 0.05])
    assert "PhysioNet" in cut.meta["credit"]
    with pytest.raises(FpcgError, match="fpcg download sufhsdb"):
        load_dataset("sufhsdb")


def test_sufhsdb_women_twins_and_ctg(tmp_path):
    for name in ("f17-2", "f57", "f71", "m57"):
        wav(tmp_path / f"{name}.wav")
    gap = [None] * 3
    rows = [
        ["Subject ID"],
        ["17-2: left twin", *gap, *gap, 120],
        ["F93057", None, None, 33, *gap, "[]-141-150"],
    ]
    write_xlsx(tmp_path / "FetalPCGSpreadsheet.xlsx", one=rows)
    twin, first, again, mother = load_dataset("sufhsdb", tmp_path, hearts="both")
    assert first.subject == again.subject == mother.subject != twin.subject
    assert (twin.truth.ctg.tolist(), first.truth.ctg.tolist()) == ([[0, 10, 120]], [[10, 20, 141]])
    assert (first.meta["week"], mother.truth.ctg, len(mother.truth.beats_s)) == (33, None, 0)
