import os
import shutil
import subprocess
import sys

from fpcg_ml.kernels import jit

KERNEL = """
from fpcg_ml import between
from fpcg_ml.kernels.jit import jit

RATE = between.RATE

@jit
def rate():
    return RATE

print(rate(), "cached" if rate.stats.cache_hits else "compiled")
"""


def test_an_edit_two_imports_away_compiles_the_kernel_anew(tmp_path):
    package = tmp_path / "fpcg_ml"
    (package / "kernels").mkdir(parents=True)
    shutil.copy(jit.__file__, package / "kernels")
    (package / "__init__.py").touch()
    (package / "kernel.py").write_text(KERNEL)
    (package / "between.py").write_text("from fpcg_ml.constants import (\n    RATE,\n)\n")

    def run_with(rate):
        (package / "constants.py").write_text(f"RATE = {rate}\n")
        command = [sys.executable, "-B", "-m", "fpcg_ml.kernel"]
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        return subprocess.check_output(command, cwd=tmp_path, env=environment, text=True).strip()

    assert [run_with(rate) for rate in (1, 1, 2)] == ["1 compiled", "1 cached", "2 compiled"]
