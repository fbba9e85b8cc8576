import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.skipif(sys.platform != "linux", reason="the caps are Linux's")
def test_damaged_files_end_in_a_result_or_our_own_error(tmp_path):
    command = [sys.executable, "-m", "tests.formats.fuzz", str(tmp_path), "60"]
    done = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True, timeout=600)
    assert (done.returncode, done.stderr) == (0, ""), done.stdout
    assert done.stdout.endswith(" cases, 0 faults\n")
