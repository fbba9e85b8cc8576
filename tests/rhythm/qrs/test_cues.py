import numpy as np
import pytest

from fpcg_ml.rhythm.qrs import learned
from fpcg_ml.runtime.pipeline import build_pipeline
from fpcg_ml.simulate.ecg import simulate_ecg


@pytest.mark.parametrize("name", ["rhythm_cues", "presence_cues"])
def test_the_compiled_cues_are_those_of_plain_python(name, monkeypatch):
    kernel, calls = getattr(learned, name), []

    def both_ways(*arguments):
        calls.append((kernel(*arguments), kernel.py_func(*arguments)))
        return calls[-1][0]

    monkeypatch.setattr(learned, name, both_ways)
    recording = simulate_ecg(0, 8)
    build_pipeline(recording.layout).run(recording)
    compiled, plain = map(np.concatenate, zip(*calls, strict=True))
    assert len(compiled) > 10
    np.testing.assert_allclose(compiled, plain, atol=1e-5)
