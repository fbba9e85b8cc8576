"""Rerun the tables of the docs: python -m experiments.tables [NAME ...]

Each is an experiment in conf/experiment. With no name, all run in turn, which takes hours. Those on real
recordings need FPCG_DATA. The trainings of the shipped models and the searches are left out.
"""

import sys

from fpcg_ml.catalog import config_names
from fpcg_ml.cli.main import main

TABLES = [name for name in config_names("experiment") if not name.startswith(("train_", "tune_", "demo"))]

if __name__ == "__main__":
    names = sys.argv[1:] or TABLES
    if not set(names) <= set(TABLES):
        sys.exit(f"{__doc__}\nChoose from: {', '.join(TABLES)}.")
    failed = [name for name in names if main(["run", f"experiment={name}"])]
    sys.exit(f"These did not finish: {', '.join(failed)}." if failed else 0)
