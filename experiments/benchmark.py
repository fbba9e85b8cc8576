"""Measure speed and memory, and write docs/performance.md.

    python experiments/benchmark.py [TOPIC ...]

With topics, only their sections of the page are replaced. Run it on an idle machine.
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
from fpcg_ml.atomic import write_text  # noqa: E402

INTRODUCTION = """# Performance

`python experiments/benchmark.py` measures every figure here and writes this page; add a topic ({topics})
to measure that one alone. Each topic runs in a process of its own, on one thread unless it says otherwise.
A ratio compares times from one run, on the same work.
"""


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


def _table_line(row: benchmarks.Row) -> str:
    bounds = {"at least": row.at_least, "at most": row.at_most}
    target = ", ".join(f"{word} {_number(bound)}" for word, bound in bounds.items() if bound is not None)
    if row.value is None:
        return f"| {row.name} | not measured | {target} | {row.note} |"
    low = row.at_least is not None and not row.value >= row.at_least
    high = row.at_most is not None and not row.value <= row.at_most
    verdict = target and (": **missed**" if low or high else ": met")
    return f"| {row.name} | {_number(row.value)} {row.unit} | {target}{verdict} | {row.note} |"


def _section(topic: str) -> str:
    module = importlib.import_module(f"experiments.benchmarks.{topic}")
    table = ["| Figure | Result | Target | Note |", "|---|--:|---|---|", *map(_table_line, module.measure())]
    parts = [
        f"## {module.TITLE}",
        inspect.getdoc(module) or "",
        "\n".join(table),
        f"Measured on: {_machine()}.",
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
    text = page.read_text(encoding="utf-8") if page.exists() else ""
    pieces = re.split(r"\n<!-- topic: (\w+) -->\n", text)
    sections = dict(zip(pieces[1::2], pieces[2::2], strict=True)) | {topic: section}
    body = "".join(f"\n<!-- topic: {name} -->\n{sections[name]}" for name in topics() if name in sections)
    write_text(page, INTRODUCTION.format(topics=", ".join(f"`{name}`" for name in topics())) + body)


def main() -> int:
    parser = argparse.ArgumentParser(description="Measure speed and memory, and write the performance page.")
    parser.add_argument("topic", nargs="*", help=f"any of: {', '.join(topics())} (default: all)")
    parser.add_argument("--page", type=Path, default=ROOT / "docs/performance.md", help="the page to update")
    parser.add_argument("--section", type=Path, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if unknown := set(arguments.topic) - set(topics()):
        parser.error(f"no topic named {', '.join(sorted(unknown))}; choose from {', '.join(topics())}")
    if arguments.section:
        write_text(arguments.section, _section(arguments.topic[0]))
        return 0
    failures = 0
    for topic in arguments.topic or topics():
        print(f"Measuring {topic}...", file=sys.stderr)
        if section := _section_from_new_process(topic):
            print(section)
            _update_page(arguments.page, topic, section)
        else:
            print(f"The {topic} benchmark failed; its section is unchanged.", file=sys.stderr)
            failures += 1
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
