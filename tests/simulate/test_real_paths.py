from collections import Counter

import numpy as np
import pytest
import soundfile
from scipy.signal import butter, sosfiltfilt

from data_modules.real_paths import RealPathsDataModule
from fpcg_ml.errors import FpcgError
from fpcg_ml.metrics.signal import sdr_db
from fpcg_ml.simulate.real_paths import mix_into, read_chest_array
from fpcg_ml.simulate.remix import Donor


@pytest.fixture
def root(tmp_path):
    (tmp_path / "chest_array").mkdir()
    sounds = 0.1 * np.random.default_rng(0).standard_normal((16_000, 5)) * [1, 0.1, 0, 1, 0.5]
    for name in ("adult", "gated"):
        soundfile.write(tmp_path / "chest_array" / f"{name}.wav", sounds, 2000)
    return tmp_path


def test_only_the_abdomen_gains_the_fetus_at_the_asked_level(root):
    heart = read_chest_array(root / "chest_array" / "adult.wav")
    fetus = Donor("fetus", np.random.default_rng(1).standard_normal(20_000), np.arange(1, 19, 0.4))
    recording = mix_into(0, heart, fetus, abdominal=[2, 0], thoracic=[3], snr_db=-7)
    chest, abdomen = (
        recording.signals[rows[0]] for rows in (recording.layout.thoracic, recording.layout.abdominal)
    )
    np.testing.assert_array_equal(chest, heart.sounds[3])
    np.testing.assert_allclose(abdomen - recording.truth.fetal, heart.sounds[2], atol=1e-12)
    band = butter(8, (15, 200), "bandpass", fs=1000, output="sos")
    fetal, rest = sosfiltfilt(band, [recording.truth.fetal, heart.sounds[2]]).std(axis=1)
    assert 20 * np.log10(fetal / rest) == pytest.approx(-7, abs=0.2)


def test_without_a_fetus_each_pair_of_live_sensors_is_a_test_record(root):
    recordings = RealPathsDataModule(root, fetus=False, records=12).split()["test"]
    assert len({tuple(recording.meta["sensors"]) for recording in recordings}) == 12
    assert all(r.truth.beats_s.size == 0 and r.subject == "chest_array/adult" for r in recordings)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"layout": "ring"}, "data.layout"),
        ({"channels": 2}, "data.layout=array"),
        ({"layout": "chest_and_array"}, "needs 5"),
        ({"hearts": ["nobody"]}, "adult, gated"),
        ({"sensor": "ecg"}, "acoustic or piezo"),
    ],
)
def test_bad_settings_are_refused(root, settings, message):
    with pytest.raises(FpcgError, match=message):
        RealPathsDataModule(root, fetus=False, **settings).load()


def test_real_records_meet_every_fetus_evenly_at_about_minus_10_db(real_data):
    recordings = RealPathsDataModule(real_data, layout="array", hearts=["a", "b"], records=12).load()
    assert list(Counter(recording.subject for recording in recordings).values()) == [4, 4, 4]
    assert np.mean([sdr_db(r.truth.fetal, r.signals[0]) for r in recordings]) == pytest.approx(-9.3, abs=0.6)
