"""Heart rhythms: a rate trace with its events, and the beats that follow it.

The patterns follow the FIGO 2015 guideline on cardiotocography (Ayres-de-Campos et al., Int J Gynaecol
Obstet 131, 13). The trace is a baseline plus variability plus events; a beat falls wherever its integral
passes a whole number.
"""

from dataclasses import dataclass, replace

import numpy as np

from fpcg_ml.errors import FpcgError
from fpcg_ml.recording import RhythmEvent
from fpcg_ml.simulate.noise import wander
from fpcg_ml.stages import TRACE_HZ

RHYTHMS = (
    "normal",
    "early",
    "late",
    "variable",
    "prolonged",
    "bradycardia",
    "tachycardia",
    "reduced_variability",
    "sinusoidal",
)
IRREGULAR_RHYTHMS = ("premature", "dropped", "blocked")
"""Disturbances of single beats in a normal trace. `random` and `pathological` never draw them."""
_PATHOLOGICAL = RHYTHMS[2:]
_BASELINE_BPM = {"bradycardia": (70, 104), "tachycardia": (166, 198)}
_LIMITS_BPM = (52.0, 218.0)
_BLEND_S = 20.0
_REFRACTORY_S = 0.26


@dataclass(frozen=True)
class Rhythm:
    """`beats_s` (beats,), and the `bpm` and `baseline_bpm` behind them at `time_s`, each (points,) at 4 Hz.

    Event kinds are `acceleration`, `contraction`, `early_deceleration`, `late_deceleration`,
    `variable_deceleration` and `prolonged_deceleration`, and the states `bradycardia`, `tachycardia`,
    `reduced_variability` and `sinusoidal`. A deceleration's amplitude is negative. The states `premature`,
    `dropped` and `blocked` change `beats_s` alone, so `bpm` stays the rate of the heart's pacemaker.
    """

    name: str
    beats_s: np.ndarray
    time_s: np.ndarray
    bpm: np.ndarray
    baseline_bpm: np.ndarray
    events: tuple[RhythmEvent, ...] = ()


def fetal_rhythm(
    rng: np.random.Generator, duration_s: float, rhythm: str = "normal", baseline_bpm: float | None = None
) -> Rhythm:
    """One of `RHYTHMS` or `IRREGULAR_RHYTHMS`, `pathological` or `random`.

    `normal+late` gives equal parts in turn.
    """
    names = [_choose(rng, name) for name in rhythm.split("+")]
    if baseline_bpm is not None and not _LIMITS_BPM[0] <= baseline_bpm <= _LIMITS_BPM[1]:
        raise FpcgError(f"The baseline must be {_LIMITS_BPM[0]:g} to {_LIMITS_BPM[1]:g} bpm.")
    time_s = _trace_times(duration_s)
    part_s, usual_bpm = duration_s / len(names), rng.uniform(120, 155)
    baseline, swing = np.zeros((2, len(time_s)))
    events: list[RhythmEvent] = []
    for index, name in enumerate(names):
        level_bpm = baseline_bpm or (
            rng.uniform(*_BASELINE_BPM[name]) if name in _BASELINE_BPM else usual_bpm
        )
        start_s = index * part_s
        weight = _smoothstep((time_s - start_s) / _BLEND_S + 0.5) if index else np.ones(len(time_s))
        baseline += weight * (level_bpm - baseline)
        swing += weight * (_variability(rng, time_s, name) - swing)
        events += [
            replace(event, start_s=start_s + event.start_s, end_s=start_s + event.end_s)
            for event in _events(rng, part_s, name, level_bpm)
        ]
    baseline += 1.2 * wander(rng, time_s, 300.0)
    for event in events:
        span = slice(*np.searchsorted(time_s, (event.start_s, event.end_s)))
        swing[span] += event.amplitude_bpm * _event_shape(event, time_s[span])
    bpm = np.clip(baseline + swing, *_LIMITS_BPM)
    jitter_s = 0.0004 if {"reduced_variability", "sinusoidal"} & set(names) else 0.0012
    beats_s = beat_times(rng, time_s, bpm, duration_s, jitter_s)
    for event in events:
        if event.kind in IRREGULAR_RHYTHMS:
            before, inside, after = np.split(beats_s, beats_s.searchsorted((event.start_s, event.end_s)))
            beats_s = np.concatenate([before, disturbed(rng, inside, event.kind), after])
    return Rhythm(
        "+".join(names),
        beats_s,
        time_s,
        bpm,
        baseline,
        tuple(replace(e, end_s=min(e.end_s, duration_s)) for e in events if e.start_s < duration_s),
    )


def maternal_rhythm(
    rng: np.random.Generator, duration_s: float, bpm: float | None = None, breathing_per_min: float = 16.0
) -> Rhythm:
    """The mother's rhythm around `bpm` (65 to 110 if not given), which rises and falls with her breath."""
    time_s = _trace_times(duration_s)
    baseline = (bpm or rng.uniform(65, 110)) + 2.0 * wander(rng, time_s, 45.0)
    breath = np.sin(2 * np.pi * (time_s * breathing_per_min / 60 + rng.random()))
    trace = baseline + rng.uniform(1, 3.5) * breath + 1.5 * wander(rng, time_s, 5.0)
    return Rhythm("maternal", beat_times(rng, time_s, trace, duration_s, 0.004), time_s, trace, baseline)


def beat_times(
    rng: np.random.Generator, time_s: np.ndarray, bpm: np.ndarray, duration_s: float, jitter_s: float = 0.0
) -> np.ndarray:
    """(beats,): times in [0, `duration_s`) that follow the rate `bpm` given at `time_s`."""
    cycles = np.concatenate([[0.0], np.cumsum(np.diff(time_s) * (bpm[1:] + bpm[:-1]) / 120)])
    beats_s = np.interp(np.arange(rng.random(), cycles[-1]), cycles, time_s)
    beats_s += jitter_s * rng.standard_normal(len(beats_s))
    return beats_s[(beats_s >= 0) & (beats_s < duration_s)]


def disturbed(
    rng: np.random.Generator, beats_s: np.ndarray, kind: str, share: float | None = None
) -> np.ndarray:
    """(beats,): the regular `beats_s` with one of `IRREGULAR_RHYTHMS`, within the same span of time.

    - `premature`: a beat comes after 60-80 % of its interval, and at least 0.26 s. In half of the hearts the
      rhythm starts anew from it, as after an atrial beat. In the others the next beat keeps its time.
    - `dropped`: a beat is left out, which makes a pause of two intervals.
    - `blocked`: a premature beat restarts the rhythm but never reaches the ventricles, which makes a silent
      pause of 1.6-1.8 intervals. A quarter of them begin a run, in which the rate nearly halves.

    Args:
        share: how many of the beats are disturbed, up to 0.5. Drawn from 0.05 to 0.25 if not given.
    """
    if kind not in IRREGULAR_RHYTHMS:
        raise FpcgError(f"Unknown irregular rhythm {kind!r}. Choose from: {', '.join(IRREGULAR_RHYTHMS)}.")
    share = rng.uniform(0.05, 0.25) if share is None else share
    if not 0 < share <= 0.5:
        raise FpcgError(f"The share of disturbed beats must be above 0 and at most 0.5, not {share:g}.")
    if len(beats_s) < 4:
        return beats_s
    coupling = rng.uniform(0.6, 0.8)
    restarts = kind == "blocked" or (kind == "premature" and rng.random() < 0.5)
    # The pacemaker's place, in beats of `beats_s`, so that the trace keeps its times when it restarts.
    place, places, run = 1.0, [0.0, 1.0], 0
    while place < len(beats_s) - 1:
        if run or rng.random() < share / (1 - share):
            interval_s = beats_s[int(place) + 1] - beats_s[int(place)]
            early = min(1.0, max(coupling + rng.uniform(-0.02, 0.02), _REFRACTORY_S / interval_s))
            if kind == "premature":
                places.append(place + early)
            elif kind == "blocked":
                run = run - 1 if run else int(rng.integers(2, 9)) * (rng.random() < 0.25)
            place += early if restarts else 1
        place += 1
        places.append(place)
    return np.interp([each for each in places if each <= len(beats_s) - 1], range(len(beats_s)), beats_s)


def _choose(rng: np.random.Generator, name: str) -> str:
    if name == "pathological":
        return str(rng.choice(_PATHOLOGICAL))
    if name == "random":
        return "normal" if rng.random() < 0.4 else str(rng.choice(RHYTHMS[1:]))
    known = (*RHYTHMS, *IRREGULAR_RHYTHMS)
    if name not in known:
        raise FpcgError(f"Unknown rhythm {name!r}. Choose from: {', '.join(known)}, pathological, random.")
    return name


def _trace_times(duration_s: float) -> np.ndarray:
    return np.arange(int(np.ceil(duration_s * TRACE_HZ)) + 1) / TRACE_HZ


def _smoothstep(x: np.ndarray) -> np.ndarray:
    x = np.clip(x, 0, 1)
    return x * x * (3 - 2 * x)


def _variability(rng: np.random.Generator, time_s: np.ndarray, name: str) -> np.ndarray:
    """Swings about the baseline, in bpm. Over a minute their range is about 4.5 standard deviations."""
    swings = 0.6 * wander(rng, time_s, 12.0) + 0.7 * wander(rng, time_s, 4.0) + 0.4 * wander(rng, time_s, 1.0)
    if name == "sinusoidal":
        wave = np.sin(2 * np.pi * (time_s * rng.uniform(3.2, 4.8) / 60 + rng.random()))
        return rng.uniform(3.5, 7) * wave + 0.3 * swings
    return swings * (rng.uniform(0.35, 0.65) if name == "reduced_variability" else rng.uniform(2.2, 3.5))


def _events(rng: np.random.Generator, duration_s: float, name: str, level_bpm: float) -> list[RhythmEvent]:
    """The events of one pattern. The first comes early, so that a short record shows it too."""
    if name in ("bradycardia", "tachycardia", "reduced_variability", "sinusoidal", *IRREGULAR_RHYTHMS):
        return [RhythmEvent(name, 0.0, duration_s)]
    events = []
    start_s = rng.uniform(0.05, 0.4) * min(duration_s, 300.0)
    while start_s < duration_s:
        if name == "normal":
            end_s = start_s + rng.uniform(28, 60)
            events.append(RhythmEvent("acceleration", start_s, end_s, rng.uniform(19, 30)))
            start_s = end_s + rng.uniform(80, 260)
            continue
        contraction = RhythmEvent("contraction", start_s, start_s + rng.uniform(75, 100))
        deceleration = _deceleration(rng, name, contraction, deepest_bpm=max(0.0, level_bpm - 58))
        events += [contraction, deceleration]
        rest_s = rng.uniform(600, 900) if name == "prolonged" else rng.uniform(90, 190)
        start_s = max(contraction.end_s, deceleration.end_s) + rest_s
    return events


def _deceleration(
    rng: np.random.Generator, name: str, contraction: RhythmEvent, deepest_bpm: float
) -> RhythmEvent:
    length_s = contraction.end_s - contraction.start_s
    delay_s, length_s, depth_bpm = {
        "early": (0.0, length_s, rng.uniform(19, 27)),
        "late": (rng.uniform(22, 40), length_s * rng.uniform(1.15, 1.3), rng.uniform(20, 40)),
        "variable": (rng.uniform(0, 30), rng.uniform(30, 60), rng.uniform(30, 75)),
        "prolonged": (rng.uniform(0, 20), rng.uniform(220, 330), rng.uniform(35, 75)),
    }[name]
    start_s = contraction.start_s + delay_s
    return RhythmEvent(f"{name}_deceleration", start_s, start_s + length_s, -min(depth_bpm, deepest_bpm))


def _event_shape(event: RhythmEvent, time_s: np.ndarray) -> np.ndarray:
    """From 0 at the event's ends to 1 at its peak or nadir."""
    length_s = event.end_s - event.start_s
    fall_s, recovery_s = {
        "acceleration": (0.3 * length_s, 0.4 * length_s),
        "variable_deceleration": (0.35 * length_s, 0.5 * length_s),
        "prolonged_deceleration": (25.0, 45.0),
    }.get(event.kind, (length_s / 2, length_s / 2))
    return _smoothstep((time_s - event.start_s) / fall_s) * _smoothstep((event.end_s - time_s) / recovery_s)
