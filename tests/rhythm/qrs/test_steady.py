import numpy as np
import pytest

from fpcg_ml.rhythm.qrs import steady
from fpcg_ml.rhythm.qrs.band import band_passed
from fpcg_ml.rhythm.qrs.network_inputs import BAND_HZ
from fpcg_ml.rhythm.qrs.steady import _LONGEST, _SHORTEST, steady_train

INTERVALS = np.arange(_SHORTEST, _LONGEST + 1)


def plain_likelihood(ratios):
    """A Markov chain over (interval, frames still to wait), one frame at a time."""
    apart = np.abs(INTERVALS[:, None] - INTERVALS)
    changes = np.append(steady._CHANGES, np.zeros(len(INTERVALS)))[apart] + steady._JUMP_CHANCE / len(apart)
    waiting = (np.arange(_LONGEST) < INTERVALS[:, None]) / INTERVALS.sum()
    for ratio in ratios:
        due, waiting = waiting[:, 0] * ratio, np.pad(waiting[:, 1:], ((0, 0), (0, 1)))
        waiting[np.arange(len(INTERVALS)), INTERVALS - 1] += changes @ due
    return waiting.sum()


@pytest.mark.parametrize(("frames", "first"), [(803, 411), (650, 0), (61, 3)])
def test_evidence_and_chances_are_those_of_a_plain_markov_chain(frames, first):
    ratios = np.exp(np.random.default_rng(frames).normal(-1, 1.5, (3, frames)))
    evidence, best, chances = steady._search(ratios, first)
    ratios = steady._HIDDEN_SHARE + (1 - steady._HIDDEN_SHARE) * ratios
    np.testing.assert_allclose(evidence, [np.log(plain_likelihood(each)) for each in ratios], atol=1e-9)
    assert best == evidence.argmax()
    for frame in (first, first + int(chances.argmax()), frames - 1):
        without = np.where(np.arange(frames) == frame, 0, ratios[best])
        expected = 1 - plain_likelihood(without) / np.exp(evidence[best])
        assert chances[frame - first] == pytest.approx(expected, abs=1e-9)


def noisy_lead(seed, height, seconds=16):
    """Complexes of this height after a perfect filter, in white noise, and their frames."""
    rng = np.random.default_rng(seed)
    beats = np.cumsum(rng.uniform(350, 500) + np.cumsum(rng.normal(0, 1.5, 4 * seconds))).astype(int)
    beats = beats[beats < 1000 * seconds - 60]
    time = np.arange(-40, 41) / 7
    shape = np.exp(-(time**2) / 2) * np.cos(1.2 * time + rng.uniform(0, 2 * np.pi))
    lead = rng.standard_normal(1000 * seconds)
    lead[beats[:, None] + np.arange(-40, 41)] += height * shape / np.linalg.norm(shape)
    return band_passed(lead[None], BAND_HZ)[0], beats / 4


def searched(lead, valid=None):
    return steady_train(lead, lead**2, np.ones(len(lead), bool) if valid is None else valid, 0)


def test_a_heart_is_followed_where_noise_has_many_taller_peaks():
    found, evidence = [], []
    for seed in range(12):
        lead, beats = noisy_lead(seed, 2.5)
        train = searched(lead)
        found += list(np.abs(beats[:, None] - train.beats).min(axis=1) < 6)
        evidence.append(train.evidence)
    assert np.mean(found) > 0.9
    assert np.median(evidence) > 10


def test_noise_gives_little_evidence():
    evidence = [searched(noisy_lead(seed, 0)[0]).evidence for seed in range(40)]
    assert np.median(evidence) < 1
    assert max(evidence) < 5


def test_gain_and_sign_change_nothing():
    lead, _ = noisy_lead(0, 3)
    train, other = searched(lead), searched(-1e-6 * lead)
    np.testing.assert_array_equal(train.beats, other.beats)
    assert other.evidence == pytest.approx(train.evidence)


def test_a_long_clear_record_does_not_overflow():
    lead, beats = noisy_lead(1, 500, seconds=60)
    train = searched(lead)
    assert np.isfinite([train.evidence, train.contrast, *train.chances]).all()
    assert np.abs(train.beats[:, None] - beats).min(axis=1).max() < 6


@pytest.mark.parametrize("is_valid", [True, False])
def test_a_dead_lead_is_no_evidence(is_valid):
    assert searched(np.zeros(1000), np.full(1000, is_valid)).evidence <= 0
