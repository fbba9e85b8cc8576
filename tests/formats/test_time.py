"""Rates, gaps and start times, as titles, stamps and headers state them."""

import struct

import numpy as np
import pytest
import soundfile
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat

from fpcg_ml.errors import FpcgError
from fpcg_ml.formats import read_recording
from fpcg_ml.formats.text_headers import rates_in
from tests.formats.writers import inspect, noise, put, tdms_bytes, write_wfdb

SIGNAL = noise(1, 6000)[0]
TRUE_S = np.arange(6000) / 500
RNG = np.random.default_rng(0)


def stamped(tmp_path, times, header="time,pcg", signal=SIGNAL, spec=".6f"):
    return put(
        tmp_path / "a.csv",
        header + "\n" + "".join(f"{t:{spec}},{x}\n" for t, x in zip(times, signal, strict=True)),
    )


@pytest.mark.parametrize(
    "title",
    [
        *(
            "# fs: 2000",
            "Fs=2000Hz",
            "%Sample Rate = 2000.0 Hz",
            "# Sampling Rate (Hz):= 2000.00",
            "SampleRate,2000",
        ),
        *("Sample Rate: 2000 Hz. Sample values on linear scale.", '{"sampling rate": 2000, "bits": 10}'),
        *("Sampling frequency (kHz);2", "sampled at 2 kHz", "Sampling rate: 2,000 Hz", "sample_rate_hz=2e3"),
        *(
            "2000 samples/sec",
            "ADC at 2 kSPS",
            "0.5 msec/sample",
            "0,5 msec/sample",
            "dt = 500 us",
            "# 2 kHz",
        ),
        *(
            "Sample Interval,5.0e-04",
            "Sampling period (ms): 0.5",
            "Rate: 2000",
            "Ts = 0.5 ms",
            "Samples/sec: 2000",
            "Sampling Freq. - 2000 Hertz",
            "<SampleRateInHz>2000</SampleRateInHz>",
            "Frecuencia de muestreo: 2000",
            "fs=2000 gain=10",
            "Sample rate,2000,Hz",
        ),
    ],
)
def test_a_rate_in_any_usual_spelling(title):
    assert set(rates_in(title)) == {2000}


@pytest.mark.parametrize(
    "title",
    [
        "Heart rate: 140",
        "Baud rate 9600",
        "Notch: 50 Hz",
        "50 Hz",
        "FS = 5 V",
        "7500 samples 15 seconds",
        "Interval: 2",
        "offs: 3",
    ],
)
def test_other_numbers_are_no_rate(title):
    assert rates_in(title) == []


ARRIVALS = {
    "bursts": TRUE_S // 0.032 * 0.032 + np.arange(6000) % 16 * 5e-5,
    "slow bursts": np.arange(6000) // 16 * 0.032 + np.arange(6000) % 16 * 6e-4,
    "a buffer of two seconds": TRUE_S // 2 * 2 + np.arange(6000) % 1000 * 2e-5,
    "packets": np.arange(6000) // 73 * 0.146,
    "windows clock": TRUE_S // 0.015625 * 0.015625,
    "whole seconds": np.floor(TRUE_S + 0.3),
    "random delays": np.maximum.accumulate(TRUE_S + RNG.exponential(0.004, 6000)),
    "one stall": np.where((TRUE_S > 4) & (TRUE_S < 6), 6, TRUE_S),
    "short stalls": np.where(TRUE_S % 1 > 0.985, np.ceil(TRUE_S), TRUE_S),
}


@pytest.mark.parametrize("arrival", ARRIVALS)
def test_stamps_made_on_arrival_give_the_mean_rate_and_no_gaps(tmp_path, arrival):
    recording = read_recording(stamped(tmp_path, 1.7e9 + ARRIVALS[arrival]))
    assert recording.layout.fs == 500
    assert_array_equal(recording.signals[0], SIGNAL)


def test_the_mean_rate_is_not_rounded_to_a_neat_one(tmp_path):
    assert read_recording(stamped(tmp_path, ARRIVALS["packets"] * 500 / 497)).layout.fs == pytest.approx(
        497, abs=0.3
    )


def test_an_outage_among_packets_is_a_gap(tmp_path):
    kept = (np.arange(6000) // 73 - 30) % 100 >= 20
    recording = read_recording(stamped(tmp_path, ARRIVALS["packets"][kept], signal=SIGNAL[kept]))
    assert_array_equal(recording.signals[0], np.where(kept, SIGNAL, np.nan))


def test_regular_losses_under_the_samplers_own_stamps_stay_gaps(tmp_path):
    kept = np.arange(6000) % 200 // 40 != 2
    recording = read_recording(stamped(tmp_path, TRUE_S[kept], signal=SIGNAL[kept]))
    assert_array_equal(recording.signals[0], np.where(kept, SIGNAL, np.nan))


def test_a_unit_of_time_follows_from_the_epoch_or_the_title(tmp_path):
    assert read_recording(stamped(tmp_path, 1.7e12 + 1000 * TRUE_S, spec=".0f")).layout.fs == 500
    assert read_recording(stamped(tmp_path, 250 * TRUE_S, "# fs: 2000\ntime,pcg")).layout.fs == 2000


@pytest.mark.parametrize(
    ("name", "times"),
    [
        ("micros", (2**32 - 3e6 + 1e6 * TRUE_S) % 2**32),
        ("millis", (60_000 + 1000 * TRUE_S) % 2**16),
        ("time", 45_356.4 + TRUE_S / 86_400),
        ("millis", np.where(np.arange(6000) % 500, np.nan, 1000 * TRUE_S)),
    ],
    ids=["32 bits overflow", "16 bits overflow", "excel's days", "one stamp a packet"],
)
def test_other_clocks(tmp_path, name, times):
    recording = read_recording(stamped(tmp_path, times, f"{name},pcg", spec=".11f"))
    assert recording.layout.fs == 500
    assert_array_equal(recording.signals[0], SIGNAL)


def test_the_boards_stamps_outrank_the_computers(tmp_path):
    kept = np.arange(6000) // 100 != 20
    rows = [f"{1.7e9 + ARRIVALS['bursts'][n]:.6f},{2 * n},{SIGNAL[n]}\n" for n in np.flatnonzero(kept)]
    recording = read_recording(put(tmp_path / "a.csv", "timestamp,millis,pcg\n" + "".join(rows)))
    assert recording.layout.fs == 500
    assert_array_equal(recording.signals[0], np.where(kept, SIGNAL, np.nan))


def test_the_given_rate_wins_over_stamps_and_their_gaps(tmp_path):
    path = stamped(tmp_path, TRUE_S / 10 + (TRUE_S > 6))
    recording = read_recording(path, fs=500)
    assert (recording.layout.fs, recording.duration_s) == (500, 12)
    (channel,) = inspect(path, "--fs", "500")["blocks"][0]["channels"]
    assert (channel["fs"], channel["samples"]) == (500, 6000)


@pytest.mark.parametrize("name", ["hr", "min", "s", "ms", "T", "time_domain"])
def test_a_signal_that_is_called_like_time_stays(tmp_path, name):
    recording = read_recording(stamped(tmp_path, 1000 * TRUE_S, f"timer,{name}"), fs=500, abdominal=1)
    assert_array_equal(recording.signals[0], SIGNAL)


def test_each_column_that_is_left_out_is_named(tmp_path):
    text = "n,time,millis,pcg,who,comment\n" + "".join(
        f"{n},{n / 500},{2 * n},{n % 7},ann,\n" for n in range(50)
    )
    (note,) = read_recording(put(tmp_path / "a.csv", text)).meta["notes"]
    assert all(repr(name) in note for name in ("n", "millis", "who", "comment"))


@pytest.mark.parametrize("container", ["WAV", "WAVEX", "RF64"])
@pytest.mark.parametrize("stated", [0, 400])
def test_a_length_that_was_not_updated(tmp_path, container, stated):
    soundfile.write(path := tmp_path / "a.wav", SIGNAL / 9, 1000, "FLOAT", format=container)
    raw = bytearray(path.read_bytes())
    struct.pack_into("<I", raw, 28 if container == "RF64" else raw.index(b"data") + 4, stated)
    recording = read_recording(put(path, bytes(raw)))
    assert_allclose(recording.signals[0], SIGNAL / 9, atol=1e-7)
    assert "never closed" in recording.meta["notes"][0]


@pytest.mark.parametrize(
    "kind",
    [
        *(f"WAV {subtype} FILE" for subtype in ("ULAW", "ALAW", "PCM_U8", "PCM_24")),
        *(f"AIFF {subtype} FILE" for subtype in ("PCM_S8", "PCM_16", "PCM_24", "FLOAT", "ULAW")),
        "AIFF PCM_16 LITTLE",
    ],
)
@pytest.mark.parametrize("stated", [0, 1208, 2**32 - 1])
def test_each_coding_of_a_file_that_was_never_closed(tmp_path, kind, stated):
    container, subtype, endian = kind.split()
    soundfile.write(path := tmp_path / "a", noise(2, 3000).T / 9, 1000, subtype, endian, container)
    closed, raw = soundfile.read(path)[0].T, bytearray(path.read_bytes())
    size, chunk = (">I", b"SSND") if container == "AIFF" else ("<I", b"data")
    struct.pack_into(size, raw, raw.index(chunk) + 4, stated)
    recording = read_recording(put(path, bytes(raw)), abdominal="1,2")
    assert_array_equal(recording.signals, closed)
    assert recording.layout.fs == 1000
    assert "never closed" in recording.meta["notes"][0]


@pytest.mark.parametrize(
    ("name", "lead"), [("a.wav", b"iXML\x84\3\0\0"), ("a.aiff", b"ANNO\0\0\3\x84")], ids=["wav", "aiff"]
)
def test_chunks_after_the_samples_are_no_samples(tmp_path, name, lead):
    soundfile.write(path := tmp_path / name, SIGNAL / 9, 1000)
    recording = read_recording(put(path, path.read_bytes() + lead + b"x" * 900))
    assert (recording.duration_s, recording.meta["notes"]) == (6, [])


def written_at(*starts_s):
    epoch = np.datetime64("2024-03-01T10:00:00", "us")
    timings = [{"wf_increment": 0.002, "wf_start_time": epoch + round(1e6 * start_s)} for start_s in starts_s]
    return tdms_bytes(*({"x": piece} for piece in zip(np.split(SIGNAL, 2), timings, strict=True)))


@pytest.mark.parametrize(("second_s", "lost"), [(0, 0), (6, 0), (6.01, 0), (10, 2000)])
def test_tdms_start_times_show_pauses(tmp_path, second_s, lost):
    recording = read_recording(put(tmp_path / "a.tdms", written_at(0, second_s)))
    assert_array_equal(recording.signals[0], np.insert(SIGNAL, 3000, np.full(lost, np.nan)))


def test_a_session_that_was_appended_to_a_tdms_file_is_a_block(tmp_path):
    path = put(tmp_path / "a.tdms", written_at(0, 86_400))
    with pytest.raises(FpcgError, match="2 separate blocks"):
        read_recording(path)
    assert_array_equal(read_recording(path, block=2).signals[0], SIGNAL[3000:])


@pytest.mark.parametrize(
    "dates", [(None, None), ("2024-03-01", None), (None, "2024-03-01"), ("2024-03-01", "1904-01-01")]
)
def test_tdms_channels_are_aligned_by_their_offsets(tmp_path, dates):
    early, late = (
        {"wf_increment": 0.001, "wf_start_offset": offset_s}
        | ({"wf_start_time": np.datetime64(date, "us")} if date else {})
        for offset_s, date in zip((0.0, 2.0), dates, strict=True)
    )
    recording = read_recording(
        put(tmp_path / "a.tdms", tdms_bytes({"abdomen": (SIGNAL, early), "chest": (SIGNAL, late)}))
    )
    gap = np.full(2000, np.nan)
    assert_array_equal(recording.signals, [np.r_[SIGNAL, gap], np.r_[gap, SIGNAL]])


def test_wfdb_gaps_between_segments(tmp_path):
    counts = np.arange(200).reshape(2, 100)
    values, gap = (counts - 4) / 10, np.full((2, 50), np.nan)
    write_wfdb(tmp_path / "s1", counts)
    fixed = put(tmp_path / "f.hea", "f/4 2 1000 300\n~ 50\ns1 100\n~ 50\ns1 100\n")
    assert_allclose(read_recording(fixed).signals, np.hstack([gap, values, gap, values]))
    write_wfdb(tmp_path / "s2", counts[1:], ["abdomen"])
    put(tmp_path / "l.hea", "l 2 1000 0\n~ 0 10/uV 12 0 0 0 0 chest\n~ 0 10/uV 12 0 0 0 0 abdomen\n")
    varied = put(tmp_path / "v.hea", "v/4 2 1000 250\nl 0\ns1 100\n~ 50\ns2 100\n")
    assert_allclose(read_recording(varied).signals, np.hstack([values, gap, values * [[np.nan], [1]]]))


def test_a_heart_rate_that_only_rises_is_not_hours(tmp_path):
    path = stamped(tmp_path, 130 + np.arange(6000) // 700, "hr,pcg", spec=".0f")
    assert read_recording(path, abdominal="1,2", fs=500).layout.names == ("hr", "pcg")


@pytest.mark.parametrize(
    ("name", "unit_s"),
    [
        *((name, 86400) for name in ("Time (days)", "time_days", "Time [d]")),
        *((name, 1e-3) for name in ("Time (milli-seconds)", "time in milli seconds", "milliSec", "t_mS")),
        ("Time (micro-sec)", 1e-6),
        ("time_of_day", 1),
    ],
)
def test_units_of_time_in_other_spellings(tmp_path, name, unit_s):
    recording = read_recording(stamped(tmp_path, TRUE_S / unit_s, f"{name},pcg", spec=".12f"))
    assert_array_equal(recording.signals, [SIGNAL])
    assert recording.layout.fs == 500


def test_bare_times_that_may_be_minutes_need_a_rate(tmp_path):
    path = stamped(tmp_path, TRUE_S / 60, "", spec="g")
    with pytest.raises(FpcgError, match=r"(?s)(?=.*--fs).*In minutes, it would give 500 Hz"):
        read_recording(path)
    assert_array_equal(read_recording(path, fs=500).signals, [SIGNAL])
    assert read_recording(stamped(tmp_path, TRUE_S / 60, "# fs: 500", spec="g")).layout.fs == 500
    assert read_recording(stamped(tmp_path, np.arange(6000) / 48_000, "", spec=".9f")).layout.fs == 48_000


@pytest.mark.parametrize(
    "titles",
    [
        "Sample rate:\n500",
        "Sampling rate (Hz)\n500\npcg",
        "# dt =\n# 2 ms",
        "Week:\n36\nfs:\n500 Hz\nGain:\n10",
        "Sample rate:\n500\nData:",
    ],
)
def test_a_value_below_its_title_is_no_sample(tmp_path, titles):
    counts = (500 + 5 * SIGNAL).round()
    recording = read_recording(
        put(tmp_path / "a.txt", "\n".join([titles, *(f"{x:.0f}" for x in counts), ""]))
    )
    assert_array_equal(recording.signals, [counts])
    assert recording.layout.fs == 500


@pytest.mark.parametrize(
    ("title", "unit_s"),
    [
        ("time [10^-3 s]", 1e-3),
        ("t (1e-06 s)", 1e-6),
        ("Time (x10\u207b\u00b3 s)", 1e-3),
        ("time / 10^{-2} s", 1e-2),
        ("time [10**-1 ms]", 1e-4),
        ("t/10^-3 s", 1e-3),
        ("time [10 ^ \u20133 s]", 1e-3),
        ("time x10^-3 (s)", 1e-3),
        ("time (10-3 s)", 1e-3),
        ("time (10\u00b3 us)", 1e-3),
        ("time (m sec)", 1e-3),
        ("time 2024-10-3 (s)", 1.0),
    ],
)
def test_a_power_of_ten_is_part_of_the_unit_of_time(tmp_path, title, unit_s):
    recording = read_recording(stamped(tmp_path, TRUE_S / unit_s, f"{title},pcg"))
    assert (recording.layout.fs, recording.layout.names) == (500, ("pcg",))


@pytest.mark.parametrize(("unit", "step"), [("10^-3 s", 2), ("1e-6 s", 2000), ("ms", 2), ("10^-3 s", 1)])
def test_every_format_knows_the_same_units_of_time(tmp_path, unit, step):
    times = step * np.arange(6000.0)
    savemat(tmp_path / "step.mat", {"x": SIGNAL, "isi": step, "isi_units": unit})
    savemat(tmp_path / "times.mat", {"x": SIGNAL, "t": times, "t_unit": unit})
    put(tmp_path / "step.tdms", tdms_bytes({"x": (SIGNAL, {"wf_increment": step, "wf_xunit_string": unit})}))
    put(tmp_path / "times.tdms", tdms_bytes({"time": (times, {"unit_string": unit}), "x": (SIGNAL, {})}))
    stamped(tmp_path, times, f"time,x\n{unit},-")
    assert [read_recording(path).layout.fs for path in tmp_path.iterdir()] == [1000 if step == 1 else 500] * 5


@pytest.mark.parametrize(("unit", "step", "fs"), [("2 ms", 2, 500), ("0.1 ms", 20, None), ("10 us", 1, None)])
def test_a_multiple_of_a_unit_gives_a_rate_only_where_it_is_the_step(tmp_path, unit, step, fs):
    times = step * np.arange(6000.0)
    savemat(tmp_path / "times.mat", {"x": SIGNAL, "t": times, "t_unit": unit})
    put(tmp_path / "times.tdms", tdms_bytes({"time": (times, {"unit_string": unit}), "x": (SIGNAL, {})}))
    stamped(tmp_path, times, f"time [{unit}],x")
    for path in tmp_path.iterdir():
        if fs:
            assert read_recording(path).layout.fs == fs
        else:
            with pytest.raises(FpcgError, match="--fs"):
                read_recording(path)
            assert read_recording(path, fs=500).signals.shape == (1, 6000)


@pytest.mark.parametrize("title", ["fs = 10^3 Hz", "fs = 2*10^3", "fs: 10\u00b3 Hz"])
def test_part_of_a_number_is_no_rate(title):
    assert rates_in(title) == []
