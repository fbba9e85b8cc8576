import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import soundfile

import fpcg_ml
from fpcg_ml.catalog import CONF_DIR
from fpcg_ml.simulate import simulate_pcg


def test_analyze_works_where_no_cache_can_be_written(tmp_path):
    # Permissions do not stop root, but a file in place of a folder does.
    package = tmp_path / "site/fpcg_ml"
    shutil.copytree(Path(fpcg_ml.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    shutil.copytree(CONF_DIR, package / "_conf", dirs_exist_ok=True)
    for module in list(package.rglob("__init__.py")):
        (module.parent / "__pycache__").touch()
    (tmp_path / "home").touch()
    installed = set(package.rglob("*"))
    soundfile.write(tmp_path / "a.wav", simulate_pcg(0, 10, 12).signals[1], 1000, "FLOAT")

    environment = {key: value for key, value in os.environ.items() if "CACHE" not in key}
    environment |= {"HOME": str(tmp_path / "home"), "PYTHONPATH": str(package.parent)}
    script = (
        "import fpcg_ml.cli.main as cli; print(cli.__file__);"
        "exit(cli.main('analyze a.wav --model none --detector peaks --out out'.split()))"
    )
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert done.stdout.startswith(str(package))
    assert len(np.loadtxt(tmp_path / "out/a/beats.csv", skiprows=1)) > 10
    assert set(package.rglob("*")) == installed
