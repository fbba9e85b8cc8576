"""The networks' inputs, against plain references."""

import numpy as np
import pytest

from fpcg_ml.rhythm.envelopes import BANDS, SubbandStream, log_envelopes, new_levels, subbands
from fpcg_ml.rhythm.features import BeatFeatures
from fpcg_ml.rhythm.periodicity import FEATURES

FRAMES = 300
VALID = np.ones(FRAMES, dtype=bool)
CLEANED = slice(FEATURES, FEATURES + BANDS)


def noise_bands(seed, rows):
    return np.random.default_rng(seed).standard_normal((rows, FRAMES, BANDS, 2)) @ [1, 1j]


@pytest.mark.parametrize("length", [3, 55, 1234, 2000])
def test_streamed_subbands_are_those_of_the_whole(length):
    rng = np.random.default_rng(length)
    samples, stream = rng.standard_normal((2, length)), SubbandStream(2, 4)
    chunks = np.split(samples, np.sort(rng.integers(0, length, 20)), axis=1)
    parts = [stream.push(x, np.ones(x.shape[1], dtype=bool), x is chunks[-1])[0] for x in chunks]
    np.testing.assert_array_equal(np.concatenate(parts, axis=1), [subbands(row) for row in samples])


def test_the_view_of_an_array_is_its_whitened_size():
    array = noise_bands(0, 3) + 5 * noise_bands(1, 1)
    covariance, size = np.zeros((BANDS, 3, 3), dtype=complex), np.empty((FRAMES, BANDS), dtype=complex)
    for frame, x in enumerate(array.transpose(1, 2, 0)[..., None]):
        covariance += (x @ x.conj().mT - covariance) / (frame + 21)
        solved = np.linalg.solve(covariance * (1 + 0.003 * np.eye(3)), x)
        size[frame] = np.sqrt((x.conj().mT @ solved).real[:, 0, 0])
    view = BeatFeatures().push(array, None, VALID)[:, CLEANED]
    np.testing.assert_allclose(view, log_envelopes(size, VALID, new_levels()), atol=1e-5)


def test_gains_order_and_a_dead_sensor_change_nothing():
    array, chest = noise_bands(0, 3) + noise_bands(1, 1), noise_bands(2, 1)[0]
    changed = np.array([1e-6 * array[0], -300 * array[2], 0 * array[0], array[1]])
    expected = BeatFeatures().push(array, chest, VALID)
    np.testing.assert_allclose(BeatFeatures().push(changed, 1e9 * chest, VALID), expected, atol=1e-4)


def test_a_silent_chest_is_no_chest():
    abdomen = noise_bands(0, 1)
    silent = BeatFeatures().push(abdomen, np.zeros_like(abdomen[0]), VALID)
    np.testing.assert_array_equal(silent, BeatFeatures().push(abdomen, None, VALID))


def test_sounds_that_the_chest_hears_too_fade_from_the_cleaned_view():
    hers = np.arange(FRAMES) % 70 < 10
    abdomen, chest = noise_bands(0, 2) * np.where(hers, 10, 1)[:, None]
    features = BeatFeatures().push(abdomen[None], chest, VALID)
    late = hers & (np.arange(FRAMES) > 100)
    assert features[late, CLEANED].mean() < 0.5 * features[late, :BANDS].mean()
