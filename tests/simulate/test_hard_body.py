import numpy as np
import pytest
from scipy.signal import coherence

from fpcg_ml.errors import FpcgError
from fpcg_ml.metrics.signal import snr_db
from fpcg_ml.simulate import simulate_pcg
from fpcg_ml.simulate.hard_body import through_hard_body
from fpcg_ml.simulate.remix import Donor, remix


@pytest.mark.parametrize(
    ("sensor", "simulated", "remixed"),
    [
        ("acoustic", 214.641737, 1241.95112),
        ("interferometer", 2516.15254, 7930.73854),
        ("piezo", 18891.3493, 39617.4165),
        ("pvdf", 271.973281, 860.260495),
    ],
)
def test_the_linear_body_gives_the_samples_of_the_first_release(sensor, simulated, remixed):
    donor = Donor("a", np.random.default_rng(0).standard_normal(9000))
    recordings = (
        simulate_pcg(3, 4, sensor=sensor, loose_sensor=sensor == "piezo"),
        remix(3, donor, donor, 4, sensor=sensor, path_change=True),
    )
    sums = [np.abs(np.diff(recording.signals)).sum() for recording in recordings]
    assert sums == pytest.approx([simulated, remixed], rel=1e-5)


def test_coherence_falls_from_nearly_linear_to_below_that_of_real_paths():
    def typical(hardness):
        values = []
        for seed in range(8):
            heard = through_hard_body(np.random.default_rng(seed), chest, hardness=hardness)
            hz, bins = coherence(heard.chest, heard.maternal[0] + heard.noise[0], 1000, nperseg=256)
            values.append(bins[(hz > 20) & (hz < 100)].mean())
        return np.median(values)

    chest = simulate_pcg(0, 20).signals[0]
    linear, real, worse = map(typical, (0, 1, 1.5))
    assert linear > 0.85
    assert 0.12 < real < 0.4
    assert worse < 0.12


@pytest.mark.parametrize("seed", range(4))
def test_the_snr_stays_exact_and_the_fetus_is_that_of_the_linear_body(seed):
    hard, linear = (simulate_pcg(seed, 5, -7, body=body) for body in ("hard", "linear"))
    assert snr_db(hard.truth.fetal, hard.signals[1]) == pytest.approx(-7)
    assert np.corrcoef(hard.truth.fetal, linear.truth.fetal)[0, 1] == pytest.approx(1)
    assert 0 <= hard.meta["hardness"] <= 1.25


@pytest.mark.parametrize(
    "settings",
    [
        {"body": "soft"},
        {"hardness": 1},
        {"body": "hard", "hardness": 2},
        {"body": "hard", "hardness": np.nan},
    ],
)
def test_a_bad_body_is_refused(settings):
    with pytest.raises(FpcgError, match=r"body|hardness"):
        simulate_pcg(0, 2, **settings)
