import asyncio
import inspect
from dataclasses import replace

import numpy as np
import pytest

from fpcg_ml.runtime.bundle import save_bundle
from fpcg_ml.runtime.daemon import event_loop
from fpcg_ml.runtime.pipeline import build_pipeline
from fpcg_ml.simulate import simulate_pcg


@pytest.hookimpl(tryfirst=True)
def pytest_pyfunc_call(pyfuncitem):
    """Run `async def` tests, each on its own event loop and under a deadline."""
    if not inspect.iscoroutinefunction(pyfuncitem.obj):
        return None
    arguments = {name: pyfuncitem.funcargs[name] for name in inspect.signature(pyfuncitem.obj).parameters}
    event_loop.run(asyncio.wait_for(pyfuncitem.obj(**arguments), 900))
    return True


@pytest.fixture(scope="session")
def recording():
    """30 s of chest and abdomen, in values that float32 holds exactly."""
    simulated = simulate_pcg(
        seed=3, duration_s=30, snr_db=0, noise_db=-20, moves_per_min=0, artefacts_per_min=0
    )
    return replace(simulated, signals=simulated.signals.astype(np.float32).astype(np.float64))


@pytest.fixture(scope="session")
def pipeline(recording):
    return build_pipeline(recording.layout, "nlms", "tracker")


@pytest.fixture(scope="session")
def offline_s(pipeline, recording):
    beats_s = [round(time_s, 6) for time_s in pipeline.run(recording).beats.time_s.tolist()]
    assert len(beats_s) > 50
    return beats_s


@pytest.fixture
def bundle(pipeline, recording, tmp_path):
    save_bundle(pipeline, recording.layout, tmp_path / "model.fpcg")
    return tmp_path / "model.fpcg"
