from dataclasses import replace

import numpy as np
import pytest

from fpcg_ml.errors import FpcgError
from fpcg_ml.rhythm.qrs.leads import LeadMeter, best_lead
from fpcg_ml.rhythm.t_qrs import TQrsMeter, median_t_qrs
from fpcg_ml.stages import Beats, Output, Rates, Signals

BEATS_S = np.arange(0.5, 19.5, 0.43)


def drawn_output(heights, gains=1.0, t_heights=0.0):
    """Complexes of these heights in noise of RMS 1, one lead for each."""
    since_s = np.arange(20_000)[:, None] / 1000 - BEATS_S
    qrs, t_wave = (
        np.exp(-0.5 * ((since_s - at) / wide) ** 2).sum(1) for at, wide in ((0, 0.005), (0.16, 0.03))
    )
    leads = np.c_[heights] * (qrs + np.c_[np.atleast_1d(t_heights)] * t_wave)
    leads += np.random.default_rng(0).standard_normal(leads.shape)
    beats = Beats(20.0, BEATS_S, np.ones(len(BEATS_S)))
    return Output(Signals.of(leads * np.c_[np.atleast_1d(gains)]), beats, Rates(), Rates(), ())


def test_the_clearest_lead_wins_whatever_its_gain_or_sign():
    output = drawn_output([3, 0, -8, 5, 9], gains=[1e3, 1e6, 1e-3, 1, 0])
    output.signals.abdominal[2, 5000:6000] *= 1e3
    assert best_lead(output) == 2


def test_with_no_beats_it_is_the_first_lead():
    assert best_lead(replace(drawn_output([1, 9]), beats=Beats(20.0))) == 0


def test_beats_that_come_later_than_their_signal_still_count():
    output, meter = drawn_output([2, 9, 4]), LeadMeter()
    for second in range(23):
        due_s = BEATS_S[second - 3 == BEATS_S // 1]
        beats = Beats(max(0, second - 2), due_s, np.ones(len(due_s)))
        meter.push(replace(output, signals=output.signals[1000 * second : 1000 * (second + 1)], beats=beats))
    assert meter.best() == 1


def test_t_qrs_is_read_on_the_lead_that_is_asked_for():
    output = drawn_output([100, -100], t_heights=[0.1, 0.3])
    assert [median_t_qrs(output, lead) for lead in (0, 1)] == pytest.approx([0.1, 0.3], abs=0.015)
    with pytest.raises(FpcgError, match="from 0 to 1"):
        TQrsMeter(lead=2).push(output)
