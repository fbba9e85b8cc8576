"""Label files of every kind, read against a recording of 15 s with a heart at 135 bpm."""

import json

import numpy as np
import pytest
import soundfile
from numpy.testing import assert_allclose, assert_array_equal

from fpcg_ml.cli.main import main
from fpcg_ml.datasets import load_dataset, load_folder
from fpcg_ml.errors import FpcgError
from fpcg_ml.formats.labels import read_beats
from tests.formats.writers import annotation_bytes, noise, put, write_xlsx

BEATS_S = (0.3 + np.arange(33) * 60 / 135).round(3)
MOTHER_S = (0.5 + np.arange(18) * 0.77).round(3)
SIZES = np.linspace(0.04, 0.14, 33)
GRID_S = np.arange(1500) / 100
SINCE_S = (GRID_S - 0.3 + 0.035) % (60 / 135)
GRID_STATES = np.digitize(SINCE_S, [0, 0.07, 0.2, 0.25])


def wav(path, channels=1):
    path.parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(path, noise(channels, 7500).T / 9, 500)


def each(template, beats_s=BEATS_S):
    """`template` for each beat. a and b bound S1, c and d S2, and e is the next a."""
    offsets = {"t": 0, "a": -0.03, "b": 0.03, "c": 0.16, "d": 0.2, "e": 60 / 135 - 0.03}
    return "".join(
        template.format(
            n=n + 1, ms=round(1000 * t), i=round(500 * t), **{k: round(t + v, 4) for k, v in offsets.items()}
        )
        + "\n"
        for n, t in enumerate(beats_s)
    )


def sized(values):
    return "".join(f"{t}\t{value:.4f}\n" for t, value in zip(BEATS_S, values, strict=True))


def truth_of(tmp_path, text):
    wav(tmp_path / "a.wav")
    put(tmp_path / "a.beats.txt", text)
    return load_folder(tmp_path)[0].truth


LAYOUTS = {
    "states": "0\t0.27\t0\n" + each("{a}\t{b}\t1\n{b}\t{c}\t2\n{c}\t{d}\t3\n{d}\t{e}\t4"),
    "onsets of states": "time,state\n" + each("{a},S1\n{b},systole\n{c},S2\n{d},diastole"),
    "numbered sounds": each("{a}\t{b}\tS1 {n}\n{c}\t{d}\tS2_{n}"),
    "sounds 1 and 2": "time_s,sound\n" + each("{t},1\n{c},2"),
    "kind first": each("S1,{t}\nS2,{c}"),
    "columns of sounds": "cycle;S1 (s);S2 (s)\n" + each("{n};{t};{c}"),
    "spans of sounds": "s1_start,s1_end,s2_start,s2_end\n" + each("{a},{b},{c},{d}"),
    "bare spans": each("{a} {b}"),
    "counted spans": "beat,start_s,end_s\n" + each("{n},{a},{b}"),
    "counted bare times": each("{n}\t{t}"),
    "onset and duration": "onset\tduration\ttrial_type\n" + each("{a}\t0.06\tS1\n{c}\t0.04\tS2"),
    "raven": "Selection\tView\tBegin Time (s)\tEnd Time (s)\tLow Freq (Hz)\n"
    + each("{n}\tSpectrogram 1\t{a}\t{b}\t20.0"),
    "frequency lines": each("{a}\t{b}\tS1\n\\\t20.0\t120.0"),
    "remarks among beats": each("{t}\t{t}\tS1") + "3.1\t3.1\tfetal movement\n5\t9\tno S1 here?\n",
    "remarks among bare marks": each("{t}\t{t}\t") + "3.1\t3.1\tprobe moved\n",
    "remarks on beats": "time_s,comment\n" + each("{t},").replace(",\n", ",S2 is louder\n", 3),
    "notes between beats": "time_s,note\n" + each("{t},") + "4.1,probe moved\n",
    "a column of quality": "time_s,quality\n" + each("{t},good").replace("good", "poor", 15),
    "added by hand": each("{t}\t{t}\tS1", BEATS_S[1:]) + "0.3\t0.3\t\n",
    "flags": "time_s,beat\n"
    + "".join(f"{t},{int(s == 1)}\n" for t, s in zip(GRID_S, GRID_STATES, strict=True)),
    "states on a grid": "".join(f"{t},{s}\n" for t, s in zip(GRID_S, GRID_STATES, strict=True)),
    "a flag for each sample": "".join(f"{int(s == 1)}\n" * 5 for s in GRID_STATES),
    "one row": ",".join(map(str, BEATS_S)),
    "one named row": "time_s\n" + " ".join(map(str, BEATS_S)),
    "a printed array": str(BEATS_S),
    "units in cells": each("{ms} ms"),
    "milliseconds, as samples would not fit": "fname,sound,location\n" + each("a.wav,S1,{ms}"),
    "samples": "r_peak_index\n" + each("{i}"),
    "a title over no header": "Visit of 3 May\n" + each("{a}\t{b}\tS1"),
    "a row of units": "time,sound\nms,-\n" + each("{ms},S1"),
    "raven with its lengths": "Begin Time (s)\tEnd Time (s)\tDelta Time (s)\n" + each("{a}\t{b}\t0.06"),
    "elan": "Begin Time - ss.msec,End Time - ss.msec,Duration - ss.msec\n" + each("{a},{b},0.06"),
    "audition": "Name\tStart\tDuration\tTime Format\n" + each("Marker {n}\t0:{t:06.3f}\t0:00.000\tdecimal"),
    "sonic visualiser": "TIME,VALUE,DURATION,LABEL\n" + each("{a},1,0.06,S1"),
    "praat's empty intervals": "tmin\ttext\ttmax\n" + each("{a}\tS1\t{b}\n{b}\t\t{e}"),
    "rdann": "  Time   Sample #  Type  Sub Chan  Num\tAux\n" + each("  0:{t:06.3f}  {i}  N  0  0  0"),
    "time and end": "time,end\n" + each("{a},{b}"),
    "start and finish": "starttime,finish\n" + each("{a},{b}"),
    "a time and its interval": "rr_time,time,duration\n" + each("0.444,{t},0.444"),
    "sounds and pauses": each("{a}\t{b}\tS1\n{b}\t{e}\tsilence"),
    "spans on and off": each("{a}\t{b}\t1\n{b}\t{e}\t0"),
    "a row for each edge": "time,label\n" + each("{a},S1 start\n{b},S1 end"),
    "states under any name": "start,end,phase\n" + each("{a},{b},1\n{b},{c},2\n{c},{d},3\n{d},{e},4"),
    "quoted kinds": each("{t},'HS1'\n{c},'HS2'"),
    "rejected rows": "time_s,rejected\n" + each("{t},0") + "3.2,1\n",
    "rows that are not ok": "time_s,ok\n" + each("{t},1") + "3.2,0\n",
    "a status": "time_s,status\n" + each("{t},accepted") + "3.2,deleted\n",
    "a mark that is no verdict": "time_s,beat_moved\n" + each("{t},1").replace(",1\n", ",0\n", 5),
    "faint beats": each("{t}\t{t}\tS1").replace("S1", "faint S1", 5),
    "ectopic beats": "time,symbol\n" + each("{t},N").replace("N", "V", 2) + "3.2,+\n",
    "a beat marked twice": each("{t}") + "0.302\n",
    "pandas' names": ",0\n" + each("{n},{t}"),
    "pandas' name": "0\n" + each("{t}"),
    "a line for each sound": "S1,"
    + each("{t}").replace("\n", ",")
    + "\nS2,"
    + each("{c}").replace("\n", ","),
    "samples of another rate": "# fs = 1000\nsample\n" + each("{ms}"),
    "notes in another script": "time_s,note\n" + each("{t},\u7b2c\u4e00\u5fc3\u97f3"),
    "a column of files": "audio,time_s\n" + each("a.wav,{t}") + each("b.wav,{t}", MOTHER_S),
    "a column of women": "subject,time_s\n" + each("a,{t}") + each("b,{t}", MOTHER_S),
    "crosses on a grid": "time_s,beat\n"
    + "".join(f"{t},{'x' * int(s == 1)}\n" for t, s in zip(GRID_S, GRID_STATES, strict=True)),
    "flags beside others": "time_s,beat,contraction\n"
    + "".join(f"{t},{int(s == 1)},{int(t > 9)}\n" for t, s in zip(GRID_S, GRID_STATES, strict=True)),
    "neurokit's flags": "ECG_Clean,ECG_R_Peaks\n" + "".join(f"0.5,{int(s == 1)}\n" * 5 for s in GRID_STATES),
    "bare onsets and durations": each("{a}\t0.06"),
    "bare regions with a value": each("{a},0,0.06,S1\n{c},0,0.04,S2"),
    "bare times and confidences": each("{t},0.9"),
    "bare grades of quality": "".join(f"{t},{1 + n * n % 7 % 3}\n" for n, t in enumerate(BEATS_S)),
    "days of gestation": "days,time_s\n" + each("252,{t}"),
    "headed amplitudes": "time_s\tamplitude\n" + sized(SIZES),
    "bare amplitudes, one below zero": sized([-0.05, *SIZES[1:]]),
    "sounds I and II": each("{a}\t{b}\tI\n{c}\t{d}\tII"),
    "numbered tones in milliseconds": "time_ms,sound\n"
    + each("{ms},tone I {n}")
    + each("{ms},tone II {n}", BEATS_S + 0.19),
    "sounds SI and a few SII": each("{t},SI") + each("{c},SII", BEATS_S[::2]),
    "a power of ten": "time [10^-3 s]\n" + each("{ms}"),
    "a raised power of ten": "sound;Onset (\u00d710\u207b\u00b3 s)\n" + each("S1;{ms}"),
    "a power of ten in a row of units": "time,sound\n10^-3 s,-\n" + each("{ms},S1"),
    "a rate above and below": "BPM 135\n" + each("{t}") + "BPM: 135.2\n",
    "a rate above bare spans": "135 bpm\n" + each("{a} {b}"),
    "a title with another separator": "Visit\t3\n" + each("{t},S1"),
    "a title": "Beat labels\ntime_s\n" + each("{t}"),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_layout_gives_the_centres_of_s1(tmp_path, layout):
    beats_s = truth_of(tmp_path, LAYOUTS[layout]).beats_s
    assert_allclose(beats_s[:33], BEATS_S, atol=0.012)
    assert len(beats_s) == 33 + ("flag" in layout or "grid" in layout)  # The grid holds the start of a 34th.


@pytest.mark.parametrize(
    "text",
    [
        "time_s,heart\n" + each("{t},fetal") + each("{t},maternal", MOTHER_S),
        each("{t}\t{t}\tfS1\n{c}\t{c}\tfS2") + each("{t}\t{t}\tmS1\n{c}\t{c}\tmS2", MOTHER_S),
        "time_s,source\n" + each("{t},FHS") + each("{t},maternal pulse", MOTHER_S),
        "time_s,fetal,maternal\n"
        + "".join(f"{t},{int(t in BEATS_S)},{int(t in MOTHER_S)}\n" for t in np.arange(15_000) / 1000),
        "fetal_s,maternal_s\n"
        + "".join(f"{t},{''.join(map(str, MOTHER_S[n : n + 1]))}\n" for n, t in enumerate(BEATS_S)),
    ],
)
def test_two_hearts_in_one_table(tmp_path, text):
    truth = truth_of(tmp_path, text)
    assert_allclose(truth.beats_s, BEATS_S)
    assert_allclose(truth.maternal_beats_s, MOTHER_S)


@pytest.mark.parametrize(("usual", "slip"), [("S1", "S!"), ("S1", "D1"), ("beat", "baet")])
def test_a_mistyped_beat_stays_where_it_fits_the_rhythm(tmp_path, usual, slip):
    texts = {5: slip, 9: "bad", 32: slip}
    track = "".join(f"{t}\t{t}\t{texts.get(n, usual)}\n" for n, t in enumerate(BEATS_S))
    notes = []
    beats_s = read_beats(put(tmp_path / "a.txt", f"{track}0.48\t0.48\t{slip}\n"), notes=notes)
    assert_allclose(beats_s, np.delete(BEATS_S, 9))
    assert f"2 label(s) such as {slip!r}" in notes[0]


def test_beats_that_may_be_second_sounds_get_a_note(tmp_path):
    notes = []
    assert_allclose(read_beats(put(tmp_path / "a.txt", each("{t},II")), notes=notes), BEATS_S)
    assert "second sounds" in notes[0]


def test_a_first_time_that_looks_like_a_unit_is_a_beat(tmp_path):
    assert_allclose(read_beats(put(tmp_path / "a.txt", "time\n1.0e-01 s\n5.4e-01 s\n")), [0.1, 0.54])


@pytest.mark.parametrize("template", ["{a}\t{b}\tS1", "{a}\t0.06\tS1"])
@pytest.mark.parametrize(("row", "first_s"), [("\t0.33\tS1\n", []), ("0.27\t\tS1\n", [0.27])])
def test_an_empty_cell_moves_no_other_beat(tmp_path, template, row, first_s):
    notes = []
    beats_s = read_beats(put(tmp_path / "a.txt", row + each(template, BEATS_S[1:])), notes=notes)
    assert_allclose(beats_s, [*first_s, *BEATS_S[1:]])
    assert "line 1" in notes[-1]


def test_unlabelled_stretches(tmp_path):
    kept = BEATS_S[(BEATS_S < 2) | ((BEATS_S > 4) & (BEATS_S < 6)) | (BEATS_S > 12)]
    truth = truth_of(tmp_path, each("{t}\t{t}\tS1", kept) + "2\t3.5\tunlabelled\n3\t4\tsignal loss\n")
    assert_allclose(truth.unlabelled_s, [[2, 4], [5.783, 12.15]])
    assert truth.is_labelled(kept).all()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time_s\n", "no fetal beat"),
        (each("{c}\t{d}\tS2"), "None of its 33 labels"),
        (each("{t}\t{t}\tmother"), "only the mother's"),
        (each("{t}\t{t}\tA\n{c}\t{c}\tB"), "unclear which are beats"),
        (each("{t},I") + each("{t},II", 0.4 + np.arange(33) * 60 / 142), "unclear which are beats"),
        (each("{t},II\n{c},I"), "unclear which are beats"),
        (each("{a},I\n{b},II\n{c},III\n{d},IV"), "unclear which are beats"),
        (sized(SIZES), "durations, which move the beats, or amplitudes"),
        (each("{a}\t{b}\t0\n{b}\t{c}\t1\n{c}\t{d}\t2\n{d}\t{e}\t3"), "codes 0, 1, 2, 3"),
        ("time_s,label\n" + each("{t},0\n{c},1"), "codes 0, 1"),
        (each("{t},1") + each("{t},2", MOTHER_S), "codes 1, 2"),
        (each("b.wav,{t}"), "No row names"),
        (each("{t}\n{c}"), "close pairs"),
        (each("{t}") + each("{t}", MOTHER_S), "close pairs"),
        (each("{t}\t{c}"), "too long for one heart sound"),
        (each("{t}", BEATS_S + 3), "run to 17.5.* lasts 15 s"),
        (each("{t}", BEATS_S / 4), "54. bpm"),
        (each("{t}", BEATS_S[::5]), "27 bpm"),
        ("file,time_s\n" + each("A.wav,{t}"), "No row names .*'a.wav'.* nearest are 'A.wav'"),
    ],
    ids=lambda value: value[:20],
)
def test_labels_that_cannot_be_the_beats_are_refused(tmp_path, text, message):
    with pytest.raises(FpcgError, match=message):
        truth_of(tmp_path, text)


def shared_table(tmp_path, files, names):
    for file in files:
        wav(tmp_path / file)
    put(tmp_path / "manifest.csv", "file,beats\n" + "".join(f"{file},labels.csv\n" for file in files))
    put(
        tmp_path / "labels.csv", "file,time_s\n" + each(names[0] + ",{t}") + each(names[1] + ",{t}", MOTHER_S)
    )
    return [len(recording.truth.beats_s) for recording in load_folder(tmp_path)]


@pytest.mark.parametrize("spelling", ["day{}/rec.wav", "day{}\\rec", "C:\\lab\\day{}\\rec.wav", "day{}-rec"])
def test_a_shared_table_is_matched_by_path(tmp_path, spelling):
    assert shared_table(tmp_path, ["day1/rec.wav", "day2/rec.wav"], [spelling.format(n) for n in (1, 2)]) == [
        33,
        18,
    ]


def test_a_shared_table_that_is_unclear_or_lacks_a_record(tmp_path):
    assert shared_table(tmp_path, ["a.1.wav", "a.2.wav"], ["a.1", "a.2"]) == [33, 18]
    with pytest.raises(FpcgError, match=r"fit both day1/rec\.wav and day2/rec\.wav"):
        shared_table(tmp_path, ["day1/rec.wav", "day2/rec.wav"], ["rec.wav", "other.wav"])
    with pytest.raises(FpcgError, match=r"nearest are '1'\. A spreadsheet saves 01 as 1"):
        shared_table(tmp_path, ["01.wav", "02.wav"], ["1", "2"])


def test_rows_are_not_lent_to_another_recording(tmp_path):
    for name in ("a.wav", "b.wav", "day2/a.wav"):
        wav(tmp_path / name)
    put(tmp_path / "manifest.csv", "file,label_file\na.wav,labels.csv\n")
    put(tmp_path / "labels.csv", "file,time_s\n" + each("day2/a.wav,{t}"))
    with pytest.raises(FpcgError, match="fit both"):
        load_folder(tmp_path)
    put(tmp_path / "manifest.csv", "file,subject,beats\na.wav,ann,labels.csv\nb.wav,bea,labels.csv\n")
    put(tmp_path / "labels.csv", each("{t}"))
    with pytest.raises(FpcgError, match=r"same beats from labels\.csv, but are of two women"):
        load_folder(tmp_path)


def test_a_label_file_of_another_name_is_no_recording(tmp_path, capsys):
    wav(tmp_path / "a.wav")
    put(tmp_path / "a_labels.csv", each("{t}"))
    put(tmp_path / "heart_beats.csv", each("{t}"))
    assert [recording.name for recording in load_folder(tmp_path, fs=500)] == ["a", "heart_beats"]
    assert "Passed over 1 file(s): a_labels.csv" in capsys.readouterr().err


def test_wfdb_annotations_count_frames(tmp_path):
    put(
        tmp_path / "m.hea",
        "m 2 250 3750\nm.dat 16x4 200/mV 16 0 0 0 0 abdomen\nm.dat 16 200/mV 16 0 0 0 0 toco\n",
    )
    put(tmp_path / "m.dat", bytes(10 * 3750))
    labels = put(tmp_path / "m.fqrs", annotation_bytes([(1, round(250 * t)) for t in BEATS_S]))
    assert_allclose(load_folder(tmp_path)[0].truth.beats_s, BEATS_S, atol=0.003)
    assert_allclose(read_beats(labels), BEATS_S, atol=0.003)


def test_a_manifest_and_labels_in_workbooks(tmp_path):
    wav(tmp_path / "a.wav")
    wav(tmp_path / "b.wav")
    write_xlsx(
        tmp_path / "manifest.xlsx", one=[["file", "beats"], ["a.wav", "s1.xlsx"], ["b.wav", "No fetus"]]
    )
    write_xlsx(tmp_path / "s1.xlsx", one=[["Time (s)"], *BEATS_S[:, None].tolist()])
    first, second = load_folder(tmp_path)
    assert_array_equal(first.truth.beats_s, BEATS_S)
    assert second.truth.beats_s.shape == (0,)


def test_a_setting_outranks_the_manifest(tmp_path, capsys):
    wav(tmp_path / "a.wav", channels=2)
    put(tmp_path / "manifest.csv", "file,abdominal,thoracic,fs\na.wav,2,1,400\n")
    layout = load_folder(tmp_path, thoracic="none", fs=250)[0].layout
    assert (layout.names, layout.thoracic, layout.fs) == (("channel 2",), (), 250)
    assert "thoracic=none overrides the manifest" in capsys.readouterr().err


def test_inspect_shows_what_a_run_would_load_and_every_other_file(tmp_path, capsys):
    for name in ("ann/1.wav", "ann/2.wav", "bea/1.wav"):
        wav(tmp_path / name)
    put(tmp_path / "ann/1.beats.txt", each("{t}"))
    others = ["ann/2.txt", "bea/3.beats.txt", "bea/photo.jpg", "women.xlsx"]
    for name in others[:3]:
        put(tmp_path / name, each("{t}\t{t}\tS1"))
    write_xlsx(tmp_path / others[3], one=[["age", "week"], [31, 36], [28, 38]])
    assert main(["inspect", str(tmp_path), "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert [(r["record"], r["woman"], r["beats"]) for r in found["records"]] == [
        ("ann-1", "ann", 33),
        ("ann-2", "ann", None),
        ("bea-1", "bea", None),
    ]
    assert found["records"][0]["bpm"] == pytest.approx(135, abs=0.2)
    assert sorted(entry["file"] for entry in found["passed_over"]) == others
    put(tmp_path / "bea/2.wav", b"")
    assert main(["inspect", str(tmp_path)]) == 1
    assert "2.wav: The file is empty" in capsys.readouterr().out


def test_circor_by_child_with_its_unlabelled_time(tmp_path):
    table = "Patient ID,Age,Pregnancy status,Additional ID\n11,Infant,False,22\n22,Neonate,False,11\n"
    put(tmp_path / "circor/training_data.csv", table + "33,nan,True,nan\n44,Child,False,nan\n")
    for number in (11, 22, 33, 44):
        wav(tmp_path / f"circor/training_data/{number}_AV.wav")
        put(
            tmp_path / f"circor/training_data/{number}_AV.tsv",
            "0\t1\t0\n1\t1.1\t1\n1.1\t1.3\t2\n1.3\t1.4\t3\n",
        )
    first, second = load_dataset("circor", tmp_path)
    assert first.subject == second.subject
    assert_allclose(first.truth.beats_s, [1.05])
    assert_allclose(first.truth.unlabelled_s, [[0, 1], [1.4, 15]])
    (woman,) = load_dataset("circor", tmp_path, hearts="pregnant")
    assert (len(woman.truth.beats_s), len(woman.truth.maternal_beats_s)) == (0, 1)
    assert woman.meta["s2_spans_s"] == [[1.3, 1.4]]


def test_fpcgdb_has_our_labels_after_a_plain_download(tmp_path):
    put(tmp_path / "fetal_PCG_p01_GW_36.dat", (noise(1, 400_000) * 999).astype("<i2").tobytes())
    (recording,) = load_dataset("fpcgdb", tmp_path)
    assert recording.meta["labels"] == "model-labelled"
    assert 110 < len(recording.truth.beats_s) < 160
