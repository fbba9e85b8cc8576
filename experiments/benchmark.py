"""Measure speed and memory, print the tables, and put them into docs/performance.md.

    python experiments/benchmark.py [TOPIC ...]

With no topic it measures those that run beside the release, in about six minutes. Use an idle machine.
"""

import argparse
import importlib
import inspect
import os
import pkgutil
import platform
import re
import subprocess
import sys
import tempfile
from importlib.metadata import version
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(ROOT))

from experiments import benchmarks  # noqa: E402
from experiments.benchmarks._versions import RELEASE_VARIABLE  # noqa: E402
from fpcg_ml.atomic import write_text  # noqa: E402

MAIN_TOPICS = ("runs", "training", "analyze", "daemon", "learned")
_LESS_IS_BETTER = ("s", "ms", "MB")


def topics() -> list[str]:
    return [
        found.name for found in pkgutil.iter_modules(benchmarks.__path__) if not found.name.startswith("_")
    ]


def _machine() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.+)", cpuinfo.read_text()) if cpuinfo.exists() else None
    libraries = ", ".join(f"{name} {version(name)}" for name in ("numpy", "numba", "torch"))
    processor = model[1] if model else platform.machine()
    return f"{processor}, {os.cpu_count()} cores; Python {platform.python_version()}, {libraries}"


def _number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def _commit() -> str:
    found = subprocess.run(["git", "rev-parse", "--short", "HEAD"], cwd=ROOT, capture_output=True, text=True)
    return found.stdout.strip() or "unknown"


def _cells(row: benchmarks.Row) -> dict[str, str]:
    cells = {"Figure": row.name, "Release": "", "Result": "not measured", "Gain": "", "Note": row.note}
    if row.value is not None:
        cells["Result"] = f"{_number(row.value)} {row.unit}"
    if row.release is not None:
        cells["Release"] = f"{_number(row.release)} {row.unit}"
    if row.value and row.release:
        gain = row.release / row.value if row.unit in _LESS_IS_BETTER else row.value / row.release
        cells["Gain"] = f"{_number(gain)} x"
    return cells


def _table(rows: list[benchmarks.Row]) -> str:
    """Markdown, without the columns that are empty."""
    lines = [_cells(row) for row in rows]
    columns = [name for name in lines[0] if any(line[name] for line in lines)]
    rule = "|".join("---" if name in ("Figure", "Note") else "--:" for name in columns)
    body = [f"| {' | '.join(line[name] for name in columns)} |" for line in lines]
    return "\n".join([f"| {' | '.join(columns)} |", f"|{rule}|", *body])


def _section(topic: str) -> str:
    module = importlib.import_module(f"experiments.benchmarks.{topic}")
    parts = [
        f"## {module.TITLE}",
        inspect.getdoc(module) or "",
        _table(module.measure()),
        f"Measured at commit {_commit()} on: {_machine()}.",
    ]
    return "\n\n".join(parts) + "\n"


def _section_from_new_process(topic: str) -> str | None:
    """A fresh process keeps one topic's imports, threads and memory out of the next one's figures."""
    with tempfile.TemporaryDirectory() as folder:
        section = Path(folder) / "section.md"
        command = [sys.executable, __file__, topic, "--section", str(section)]
        failed = subprocess.run(command, env=os.environ | {"OMP_NUM_THREADS": "1"}, check=False).returncode
        return None if failed else section.read_text(encoding="utf-8")


def _update_page(page: Path, topic: str, section: str) -> None:
    """Replace what stands between the topic's two marks. All else on the page is written by hand."""
    text = page.read_text(encoding="utf-8") if page.exists() else ""
    opening, closing = f"<!-- topic: {topic} -->\n", f"<!-- end of {topic} -->\n"
    before, is_there, rest = text.partition(opening)
    write_text(
        page, before + ("" if is_there else "\n") + opening + section + closing + rest.partition(closing)[2]
    )


def main() -> int:
    parser = argparse.ArgumentParser(description="Measure speed and memory, and write the performance page.")
    parser.add_argument(
        "topic", nargs="*", help=f"any of: {', '.join(topics())} (default: {', '.join(MAIN_TOPICS)})"
    )
    parser.add_argument(
        "--release",
        type=Path,
        metavar="DIR",
        help=f"a copy of commit {benchmarks.RELEASE} (default: unpacked from git)",
    )
    parser.add_argument("--page", type=Path, default=ROOT / "docs/performance.md", help="the page to update")
    parser.add_argument("--section", type=Path, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if unknown := set(arguments.topic) - set(topics()):
        parser.error(f"no topic named {', '.join(sorted(unknown))}; choose from {', '.join(topics())}")
    if arguments.section:
        write_text(arguments.section, _section(arguments.topic[0]))
        return 0
    if arguments.release:
        if not (arguments.release / "fpcg_ml").is_dir():
            parser.error(f"{arguments.release} holds no fpcg_ml folder")
        os.environ[RELEASE_VARIABLE] = str(arguments.release.resolve())
    failures = 0
    for topic in arguments.topic or MAIN_TOPICS:
        print(f"Measuring {topic}...", file=sys.stderr)
        if section := _section_from_new_process(topic):
            print(section, flush=True)
            _update_page(arguments.page, topic, section)
        else:
            print(f"The {topic} benchmark failed; its section is unchanged.", file=sys.stderr)
            failures += 1
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
