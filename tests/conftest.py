import os
from pathlib import Path

import pytest

# Test workers share the cores; BLAS and torch threads on top of them only fight.
os.environ.setdefault("OMP_NUM_THREADS", "1")
pytest_plugins = ["tests.project"]


@pytest.fixture(scope="session")
def real_data():
    """The folder of real recordings. Tests that ask for it skip without FPCG_DATA."""
    folder = os.environ.get("FPCG_DATA")
    if not folder:
        pytest.skip("FPCG_DATA is not set")
    return Path(folder).resolve()
