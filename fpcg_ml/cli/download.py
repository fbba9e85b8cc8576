"""`fpcg download`: fetch a public data set."""

import argparse
import os
from pathlib import Path


def main(argv: list[str]) -> int:
    parser = argparse.ArgumentParser(
        prog="fpcg download",
        description="Fetch a public data set from PhysioNet, checked by SHA-256. Run it again to resume.",
    )
    parser.add_argument(
        "name", nargs="?", help="sufhsdb, fpcgdb, circor, cinc2013, adfecgdb or nifecgdb; none lists them"
    )
    parser.add_argument(
        "--out", type=Path, metavar="DIR", help="it lands in DIR/NAME (default: FPCG_DATA, else ./data)"
    )
    parser.add_argument(
        "--records", metavar="NAMES", help="only these records, joined by commas; * is a wildcard"
    )
    parser.add_argument(
        "--base-url",
        metavar="URL",
        help="a mirror of PhysioNet's files/ folder (default: FPCG_MIRROR, else PhysioNet)",
    )
    arguments = parser.parse_args(argv)

    from fpcg_ml.datasets.download import PHYSIONET, download
    from fpcg_ml.datasets.public import DATASETS, data_root

    if arguments.name is None:
        print("\n".join(f"{name:<10}{found.summary}" for name, found in DATASETS.items() if found.project))
        return 0
    root = arguments.out or data_root()
    base_url = arguments.base_url or os.environ.get("FPCG_MIRROR") or PHYSIONET
    records = [record.strip() for record in (arguments.records or "").split(",") if record.strip()]
    fetched, present = download(arguments.name, root, base_url, records)
    print(f"{root / arguments.name}: {fetched} files fetched, {present} already there, all checksums right.")
    print(f"Credit: {DATASETS[arguments.name].credit}.")
    print(f"Use it: fpcg run data={arguments.name}" + (f" data.root={root}" if arguments.out else ""))
    return 0
