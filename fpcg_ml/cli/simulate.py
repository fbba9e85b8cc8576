"""`fpcg simulate`: recordings with their truth, in each sensor's own file format."""

import argparse
import inspect
import shlex
from pathlib import Path
from typing import Any

from fpcg_ml.errors import FpcgError

_NATIVE_FORMATS = {
    "acoustic": "wav",
    "interferometer": "lvm",
    "piezo": "labchart",
    "pvdf": "wav",
    "ecg": "csv",
}
_MAX_RECORDS = 10_000
# Flag, keyword of the simulator, type, help. What is not given keeps the simulator's own default.
_SETTINGS: tuple[tuple[str, str, Any, str], ...] = (
    ("--duration", "duration_s", float, "seconds (default 60)"),
    ("--snr", "snr_db", float, "fetal signal over all else at the abdomen, in dB (default -5; ECG -16)"),
    (
        "--rhythm",
        "rhythm",
        str,
        "normal (the default), early, late, variable, prolonged, bradycardia, tachycardia, "
        "reduced_variability, sinusoidal, pathological or random; premature, dropped or blocked beats; "
        "normal+late gives equal parts in turn",
    ),
    ("--week", "week", float, "week of pregnancy, 20 to 42 (default 36; ECG 40)"),
    ("--position", "position", str, "the fetal back: anterior, lateral or posterior (default: drawn)"),
    ("--fhr", "baseline_bpm", float, "fetal baseline in bpm (default: drawn)"),
    ("--mhr", "maternal_bpm", float, "maternal rate in bpm (default: drawn)"),
    ("--noise", "noise_db", float, "fetal signal over the noise alone, in dB (default: drawn; ECG 10)"),
    ("--body", "body", str, "linear (the default), or hard: no fixed filter removes the mother"),
    (
        "--hardness",
        "hardness",
        float,
        "of the hard body: 0 nearly linear, 1 real, up to 1.5 (default: drawn)",
    ),
    ("--moves", "moves_per_min", float, "sudden changes of the body path a minute (default 0.2)"),
    ("--artefacts", "artefacts_per_min", float, "movements and bursts a minute (default 4)"),
    ("--dropouts", "dropouts_per_min", float, "gaps a minute (default 0)"),
    ("--mains", "mains_hz", float, "frequency of the hum in Hz (default 50)"),
    ("--fs", "fs", int, "sampling rate in Hz (default 1000; PVDF 8000)"),
    ("--state", "state", str, "ECG only: normal (the default), hypoxemia, hypoxia or asphyxia"),
)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="fpcg simulate",
        description="Write simulated recordings to DIR, their truth to DIR/truth/, and a manifest.csv for "
        "'fpcg run data=recorded data.root=DIR'.",
    )
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="where the files go")
    parser.add_argument("--sensor", choices=_NATIVE_FORMATS, default="acoustic", help="(default acoustic)")
    parser.add_argument(
        "--format",
        choices=("wav", "csv", "lvm", "tdms", "labchart", "labchart_mat"),
        help="(default: " + ", ".join(f"{sensor} {name}" for sensor, name in _NATIVE_FORMATS.items()) + ")",
    )
    parser.add_argument("--records", type=int, default=1, metavar="N", help="one woman each (default 1)")
    parser.add_argument(
        "--seed", type=int, default=0, help="of the first record; the rest count up (default 0)"
    )
    group = parser.add_argument_group("what is simulated")
    for flag, keyword, kind, text in _SETTINGS:
        group.add_argument(flag, dest=keyword, type=kind, metavar=flag[2:].upper(), help=text)
    group.add_argument("--loose-sensor", action="store_true", help="piezo only: one disc hears only noise")
    return parser


def main(argv: list[str]) -> int:
    arguments = _parser().parse_args(argv)
    if not 1 <= arguments.records <= _MAX_RECORDS:
        raise FpcgError(f"--records must be 1 to {_MAX_RECORDS}, not {arguments.records}.")
    if arguments.out.is_file():
        raise FpcgError(f"{arguments.out} is a file. Give --out a folder.")

    from fpcg_ml.simulate import simulate_pcg
    from fpcg_ml.simulate.ecg import simulate_ecg
    from fpcg_ml.simulate.folder import write_folder

    simulate: Any = simulate_ecg if arguments.sensor == "ecg" else simulate_pcg
    settings = _settings(arguments, set(inspect.signature(simulate).parameters))
    seeds = range(arguments.seed, arguments.seed + arguments.records)
    recordings = (simulate(seed, **settings) for seed in seeds)
    for row in write_folder(recordings, arguments.out, arguments.format or _NATIVE_FORMATS[arguments.sensor]):
        path = arguments.out / row["file"]
        print(f"{path}: {row['rhythm']} rhythm, week {float(row['week']):g}, {row['snr_db']} dB", flush=True)
    roles = [f"--{key} {row[key]}" for key in ("sensor", "thoracic", "abdominal") if row[key]]
    print(f"Try: fpcg analyze {shlex.quote(str(path))} {' '.join(roles)} --out results")
    return 0


def _settings(arguments: argparse.Namespace, accepted: set[str]) -> dict[str, Any]:
    settings: dict[str, Any] = {"sensor": arguments.sensor} if "sensor" in accepted else {}
    for flag, keyword, _, _ in _SETTINGS:
        if (value := getattr(arguments, keyword)) is not None:
            if keyword not in accepted:
                raise FpcgError(f"{flag} does not apply to --sensor {arguments.sensor}. Leave it out.")
            settings[keyword] = value
    if arguments.loose_sensor:
        if arguments.sensor != "piezo":
            raise FpcgError("--loose-sensor needs --sensor piezo.")
        settings["loose_sensor"] = True
    return settings
