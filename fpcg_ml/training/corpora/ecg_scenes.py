"""ECG scenes to learn from: real mothers and fetuses taken apart and remixed, and simulated ones."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.signal.windows import tukey

from fpcg_ml.catalog import instantiate
from fpcg_ml.errors import FpcgError
from fpcg_ml.extractors.template import TemplateSubtraction
from fpcg_ml.metrics.alignment import condition
from fpcg_ml.recording import Layout, Recording, Truth
from fpcg_ml.rhythm.qrs.band import FRAME, REACH, band_passed, refined
from fpcg_ml.rhythm.qrs.matched_filter import MatchedFilter
from fpcg_ml.rhythm.qrs.maternal import maternal_leads
from fpcg_ml.rhythm.qrs.network_inputs import BAND_HZ, bridged
from fpcg_ml.simulate import noise
from fpcg_ml.simulate.ecg import simulate_ecg
from fpcg_ml.simulate.rhythms import IRREGULAR_RHYTHMS, disturbed
from fpcg_ml.stages import RATE_HZ, Signals, process_whole
from fpcg_ml.training.examples import Draws, Example

LEADS = 4
_REACH = 70
_OFFSETS = np.arange(-_REACH, _REACH + 1)
_TAPER = tukey(len(_OFFSETS), 0.5)
_LONGEST_S = 120
_SCENE_S, _UNHEARD_SCENE_S = 20.0, 40.0
_KINDS = {
    "transplant": 0.36,
    "faint": 0.14,
    "original": 0.15,
    "mother": 0.08,
    "cut": 0.12,
    "simulated": 0.12,
    "noise": 0.03,
}
_stage = cache(instantiate)


@dataclass(frozen=True)
class Parts:
    """A labelled record, taken apart. Signals are (4 leads, time) at 1 kHz."""

    subject: str
    whole: np.ndarray
    mother: np.ndarray
    """The record without the fetal complexes."""
    noise: np.ndarray
    """That, after maternal subtraction."""
    valid: np.ndarray
    beats_s: np.ndarray
    complex: np.ndarray
    """(4 leads, 141): the mean fetal complex."""
    covariance: np.ndarray
    """(4, 4): of the noise in the detector's band, without its bursts."""


def take_apart(recording: Recording) -> Parts:
    """The first two labelled minutes. Fewer than four leads are repeated, and more are left out."""
    first_s, last_s = np.clip(recording.truth.labelled_s or (0, np.inf), 0, recording.duration_s)
    first_s = 0.0 if first_s < 1 else first_s
    first, stop = (round(edge * recording.layout.fs) for edge in (first_s, min(last_s, first_s + _LONGEST_S)))
    layout = replace(recording.layout, thoracic=())
    signals = condition(Recording(recording.signals[:, first:stop], layout), _stage("sensor", "ecg"))
    signals = signals.with_abdominal(signals.abdominal[np.arange(LEADS) % len(signals.abdominal)])
    template, valid = _stage("model", "template").offline(), signals.valid

    def residual(leads: np.ndarray) -> np.ndarray:
        return bridged(process_whole(template, signals.with_abdominal(leads)).abdominal, valid)

    rest = residual(signals.abdominal)
    labels = np.round((np.asarray(recording.truth.beats_s) - first_s) * RATE_HZ).astype(int)
    labels = labels[(labels >= 0) & (labels < len(valid))]
    if len(labels) < 2:
        raise FpcgError(f"{recording.name} has fewer than two labelled fetal beats. Leave it out.")
    beats = _aligned(rest, valid, labels)
    around = np.clip(beats[:, None] + _OFFSETS, 0, len(valid) - 1)
    shape = _TAPER * np.median(_level_ends(rest[:, around]), axis=1)
    mother = signals.abdominal - beat_train(shape, beats / RATE_HZ, np.ones((LEADS, len(beats))), len(valid))
    rest = residual(mother)
    change = _exchange(rest, shape, beats)
    left = _level_ends(rest[:, around]) + change
    trust = 1 / np.square(left).sum(axis=(0, 2)).clip(np.median(np.square(left).sum(axis=(0, 2))) + 1e-60)
    change -= _TAPER * np.average(left, axis=1, weights=trust)[:, None]
    mother[:, around] += change
    rest[:, around] += change
    frames = band_passed(rest, BAND_HZ)
    loudness = np.square(frames / frames.std(axis=1, keepdims=True).clip(1e-30)).sum(axis=0)
    covariance = np.cov(frames[:, loudness <= np.quantile(loudness, 0.9)])
    return Parts(
        recording.subject, signals.abdominal, mother, rest, valid, beats / RATE_HZ, shape, covariance
    )


def cut_out(signals: Signals, beats: np.ndarray) -> np.ndarray:
    """The abdominal leads, in which the complex at each of the samples `beats` gives way to what follows.

    That is the noise halfway to the next beat, so the leads end before the last complex. Unlike
    `take_apart`, this leaves scars in the fetus's rhythm.
    """
    leads, residual = signals.abdominal.copy(), process_whole(TemplateSubtraction(), signals).abdominal
    taper = np.sin(np.pi / 2 * np.minimum(1, (_REACH - np.abs(_OFFSETS)) / 30)) ** 2
    for beat, interval in zip(beats[:-1], np.diff(beats), strict=True):
        if _REACH <= beat < len(signals) - _REACH - interval // 2:
            change = residual[:, beat + interval // 2 + _OFFSETS] - residual[:, beat + _OFFSETS]
            leads[:, beat + _OFFSETS] += taper * (change - change[:, [0, -1]].mean(axis=1, keepdims=True))
    return leads[:, : beats[-1] - _REACH] if len(beats) else leads


def _exchange(rest: np.ndarray, shape: np.ndarray, beats: np.ndarray) -> np.ndarray:
    """(leads, beats, 141): what replaces each beat's departure from `shape` by the noise between beats.

    Only the few forms that a complex can take are exchanged, in amounts fitted by generalised least squares.
    A plain fit would turn hum and drift into a complex of random size at every beat.
    """
    forms = np.linalg.svd(shape / shape.std(axis=1, keepdims=True).clip(1e-30), full_matrices=False)[2][:2]
    forms = np.linalg.qr(np.vstack([forms, np.gradient(forms, axis=1)]).T)[0].T
    frames = band_passed(rest, BAND_HZ)
    levels = frames.std(axis=1).clip(1e-30)
    frames /= levels[:, None]

    def in_band(segments: np.ndarray) -> np.ndarray:
        passed = band_passed(segments.reshape(-1, segments.shape[-1]), BAND_HZ)
        return passed[:, REACH // FRAME : -REACH // FRAME].reshape(*segments.shape[:-1], -1)

    wanted = np.kron(np.eye(LEADS), in_band(np.pad(forms, ((0, 0), (REACH, REACH)))))
    windows = np.hstack([sliding_window_view(row, wanted.shape[1] // LEADS) for row in frames])
    loudness = np.square(windows).sum(axis=1)
    covariance = np.cov(windows[loudness <= np.quantile(loudness, 0.9)].T)
    weights = np.linalg.solve(covariance + 1e-3 * np.eye(len(covariance)), wanted.T)
    here = beats[:, None] + np.arange(-_REACH - REACH, _REACH + REACH + 1)
    between = here + np.gradient(beats).astype(int)[:, None] // 2
    difference = rest.take(between, axis=1, mode="clip") - rest.take(here, axis=1, mode="clip")
    heard = np.hstack(in_band(difference) / levels[:, None, None])
    amounts = np.linalg.solve(wanted @ weights, (heard @ weights).T).reshape(LEADS, len(forms), -1)
    return levels[:, None, None] * np.einsum("lfb,ft->lbt", amounts, forms)


def _aligned(residual: np.ndarray, valid: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """The `labels` moved, by 20 ms at most, to the centre of each complex's energy. Labellers differ."""
    matched = MatchedFilter(band_passed(residual, BAND_HZ), valid[::FRAME], np.empty(0, dtype=np.int64))
    frames = np.round(labels / FRAME).astype(np.int64)
    for _ in range(2):
        reading = matched.read(frames)
        if reading is None:
            return labels
        near = np.clip(frames[:, None] + np.arange(-2, 3), 1, len(reading.output) - 2)
        peaks = near[np.arange(len(near)), reading.output[near].argmax(axis=1)]
        places = np.where(reading.z[peaks] > 3, refined(peaks, reading.output), frames) + reading.peak_offset
        frames = np.round(places).astype(np.int64)
    return np.clip(np.round(places * FRAME).astype(int), labels - 20, labels + 20)


def _level_ends(segments: np.ndarray) -> np.ndarray:
    first, last = segments[..., :10].mean(axis=-1), segments[..., -10:].mean(axis=-1)
    return segments - np.linspace(first, last, segments.shape[-1], axis=-1)


def beat_train(shape: np.ndarray, beats_s: np.ndarray, gains: np.ndarray, samples: int) -> np.ndarray:
    """(leads, samples): `shape` (leads, width), centred on each beat, times `gains` (leads, beats)."""
    width = shape.shape[1]
    train = np.zeros((len(shape), samples + 2 * width))
    for beat, gain in zip(np.round(beats_s * RATE_HZ).astype(int) + width - width // 2, gains.T, strict=True):
        train[:, beat : beat + width] += gain[:, None] * shape
    return train[:, width:-width]


def _sampled(rows: np.ndarray, places: np.ndarray) -> np.ndarray:
    below = np.clip(places.astype(int), 0, rows.shape[1] - 2)
    earlier = rows.take(below, axis=1)
    return earlier + (places - below) * (rows.take(below + 1, axis=1) - earlier)


def _stretched(shape: np.ndarray, factor: float) -> np.ndarray:
    reach = int(_REACH * factor)
    return _sampled(shape, _REACH + np.arange(-reach, reach + 1) / factor)


def _log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _mixing(rng: np.random.Generator, leads: int) -> np.ndarray:
    """(leads, 4): some of the leads in any order and sign, at times turned into one another."""
    chosen = np.eye(LEADS)[rng.permutation(LEADS)[:leads]] * rng.choice([-1, 1], (leads, 1))
    return chosen + rng.choice([0, 0, 0.2, 0.7]) * rng.standard_normal((leads, LEADS))


def _rhythm(rng: np.random.Generator, duration_s: float, is_steady: bool) -> np.ndarray:
    bpm = rng.uniform(110, 175) if is_steady or rng.random() < 0.75 else rng.uniform(52, 225)
    time_s = np.arange(0, duration_s + 0.1, 0.1)
    swing = _log_uniform(rng, 0.005, 0.04) * noise.wander(rng, time_s, rng.uniform(1, 4))
    swing += _log_uniform(rng, 0.01, 0.2) * noise.wander(rng, time_s, rng.uniform(6, 15))
    phase = rng.random() + np.cumsum(np.clip(bpm * np.exp(swing), 50, 228)) / 600
    beats_s = np.interp(np.arange(np.ceil(phase[0]), phase[-1]), phase, time_s)
    beats_s += rng.normal(0, _log_uniform(rng, 0.0005, 0.002 if is_steady else 0.005), len(beats_s))
    if bpm < 180 and not is_steady and rng.random() < 0.6:
        beats_s = disturbed(rng, beats_s, str(rng.choice(IRREGULAR_RHYTHMS)))
    if rng.random() < 0.12:  # the fetus comes or goes
        beats_s = beats_s[(beats_s < rng.uniform(0.2, 0.8) * duration_s) == (rng.random() < 0.6)]
    return beats_s[(beats_s > 0) & (beats_s < duration_s - 0.01)]


def _artefacts(rng: np.random.Generator, levels: np.ndarray, shape: np.ndarray, samples: int) -> np.ndarray:
    """What is no fetus: pops, bursts of muscle noise, wide ectopic beats of the mother, and hum."""
    leads, duration_s = len(levels), samples / RATE_HZ
    total = np.zeros((leads, samples))
    for chance, widths, heights, per_s in (
        (0.2, (0.15, 1.5), (3, 60), (0.1, 3)),
        (0.12, (2.5, 5), (10, 80), (0.05, 0.5)),
    ):
        if rng.random() < chance:
            times_s = rng.uniform(0, duration_s - 0.01, rng.poisson(duration_s * _log_uniform(rng, *per_s)))
            wave = _stretched(shape[rng.integers(LEADS, size=leads)], _log_uniform(rng, *widths))
            gains = rng.standard_normal((leads, len(times_s))) * (rng.random((leads, 1)) < 0.6)
            total += beat_train(
                wave / np.abs(wave).max(), times_s, gains * _log_uniform(rng, *heights), samples
            )
    if rng.random() < 0.2:
        for span in noise.random_spans(rng, samples, RATE_HZ, rng.uniform(5, 40), (0.2, 3.0)):
            length, low_hz = span.stop - span.start, _log_uniform(rng, 3, 50)
            burst = tukey(length) * noise.band_noise(
                rng, length, RATE_HZ, low_hz, low_hz * rng.uniform(1.2, 4)
            )
            total[:, span] += _log_uniform(rng, 2, 15) * rng.standard_normal((leads, 1)) ** 3 / 2 * burst
    if rng.random() < 0.12:
        hum = noise.hum(rng, samples, RATE_HZ, rng.choice([50.0, 60.0]))
        total += _log_uniform(rng, 1, 20) * rng.standard_normal((leads, 1)) * hum
    return levels[:, None] * total


def _remixed(
    rng: np.random.Generator, parts: Sequence[Parts], kind: str, leads: int, samples: int
) -> tuple[np.ndarray, np.ndarray]:
    """Leads and fetal beats: a real record, or its mother with another's fetus or none, at another speed."""
    host, donor, other = (parts[index] for index in rng.integers(len(parts), size=3))

    def places(part: Parts, speed: float) -> np.ndarray:
        speed = min(speed, (len(part.valid) - 2) / samples)
        return rng.uniform(0, len(part.valid) - 1 - speed * samples) + speed * np.arange(samples)

    taken, mixing = (
        places(host, _log_uniform(rng, 0.8, 1.4) if rng.random() < 0.7 else 1.0),
        _mixing(rng, leads),
    )
    signals = _sampled(host.whole if kind in ("original", "cut") else host.mother, taken)
    own_s = np.interp(host.beats_s * RATE_HZ, taken, np.arange(samples) / RATE_HZ, np.nan, np.nan)
    own_s = own_s[np.isfinite(own_s)]
    if kind == "cut":
        signals = cut_out(Signals.of(signals), np.round(own_s * RATE_HZ).astype(int))
        signals = np.pad(signals, ((0, 0), (0, samples - signals.shape[1])), constant_values=np.nan)
    signals = mixing @ signals
    covariance = mixing @ host.covariance @ mixing.T
    levels, beats_s = np.sqrt(np.diag(covariance)) + 1e-30, own_s if kind == "original" else np.empty(0)
    if rng.random() < (0.7 if kind == "original" else 0.25):
        added = _mixing(rng, leads) / np.sqrt(np.diag(other.covariance) + 1e-60)
        added *= _log_uniform(rng, 0.3, 2.0 if kind == "original" else 4.0) * levels[:, None]
        signals += added @ _sampled(other.noise, places(other, _log_uniform(rng, 0.7, 1.4)))
        covariance = covariance + added @ other.covariance @ added.T
    if kind in ("transplant", "faint"):
        beats_s = _rhythm(rng, samples / RATE_HZ, is_steady=kind == "faint")
        shape = _stretched(_mixing(rng, leads) @ donor.complex, _log_uniform(rng, 0.7, 1.3))
        passed = band_passed(shape, BAND_HZ)
        energy = np.sum(passed * np.linalg.solve(covariance + 3e-3 * np.diag(levels**2), passed))
        height = _log_uniform(rng, 3.5, 14) if rng.random() < 0.75 else _log_uniform(rng, 14, 90)
        height = _log_uniform(rng, 1.8, 5) if kind == "faint" else height
        swell = [noise.wander(rng, beats_s, rng.uniform(1.5, 8)) for _ in range(leads)]
        gains = (1 + rng.uniform(0, 0.25) * np.array(swell)) * rng.normal(1, 0.07, len(beats_s))
        signals += beat_train(shape * height / np.sqrt(energy), beats_s, gains, samples)
    signals += _artefacts(rng, levels, donor.complex, samples)
    signals[0, ~host.valid[taken.astype(int)]] = np.nan
    return signals, beats_s


def _simulated(rng: np.random.Generator, leads: int, chest_leads: int, duration_s: float) -> Recording:
    """A third of these have no fetus that could be seen, and some have one that is louder than its mother."""
    is_absent, noise_db = rng.random() < 0.35, rng.uniform(-16, 14)
    recording = simulate_ecg(
        int(rng.integers(10_000, 2**31)),
        duration_s,
        -75.0 if is_absent else noise_db - rng.uniform(4, 28),
        str(rng.choice(["random", "random", "random", *IRREGULAR_RHYTHMS])),
        rng.uniform(22, 42),
        nonlinearity=rng.uniform(0, 1.5),
        axis_spread=rng.uniform(0.2, 1.2),
        breathing=rng.uniform(0.02, 0.15),
        noise_db=rng.uniform(-62, -32) if is_absent else noise_db,
        maternal_bpm=rng.uniform(55, 160 if is_absent else 125),
    )
    layout = recording.layout
    layout = replace(layout, abdominal=layout.abdominal[:leads], thoracic=layout.thoracic[:chest_leads])
    return Recording(
        recording.signals, layout, truth=Truth(beats_s=np.empty(0) if is_absent else recording.truth.beats_s)
    )


def scene(
    rng: np.random.Generator, parts: Sequence[Parts], duration_s: float, four_leads: bool = False
) -> Recording:
    """A raw recording of one to four leads, with its fetal beats. Over a quarter have no fetus."""
    kind = str(rng.choice(list(_KINDS), p=list(_KINDS.values())))
    leads, samples = int(rng.choice([1, 1, 1, 2, 3, 4, 4, 4, 4])), round(duration_s * RATE_HZ)
    leads = LEADS if four_leads else leads
    if kind == "simulated" or (not parts and kind != "noise"):
        return _simulated(rng, leads, 0 if four_leads else rng.choice([0, 0, 1, 2]), duration_s)
    if kind == "noise":
        low_hz, beats_s = _log_uniform(rng, 0.5, 30), np.empty(0)
        rows = [
            noise.band_noise(rng, samples, RATE_HZ, low_hz, low_hz * rng.uniform(2, 30)) for _ in range(leads)
        ]
        signals = np.array(rows) ** rng.choice([1, 3, 5])
    else:
        signals, beats_s = _remixed(rng, parts, kind, leads, samples)
    layout = Layout(RATE_HZ, tuple(f"lead{n + 1}" for n in range(leads)), tuple(range(leads)), sensor="ecg")
    return Recording(signals, layout, truth=Truth(beats_s=beats_s))


@dataclass(frozen=True)
class SceneDraws(Draws):
    """Draws that come with whole scenes which are never drawn from, for calibration."""

    unheard: Callable[[], Iterable[Example]] = tuple


@dataclass
class ScenePool:
    """Training examples, cut from `size` scenes. Each scene is made, and its mother subtracted, on first use.

    The subtraction is the real one, so the examples hold its failures and its cold start.
    """

    parts: Sequence[Parts]
    size: int
    seed: int
    four_leads: bool = False
    _made: dict[int, Example] = field(default_factory=dict, repr=False)

    def draw(self, rng: np.random.Generator, samples: int) -> Example:
        """A window, one time in five from a scene's start, with leads that may be turned and dropped."""
        if samples > _SCENE_S * RATE_HZ:
            raise FpcgError(f"An ECG scene is {_SCENE_S:g} s long. Lower fit.window_s.")
        number = int(rng.integers(self.size))
        if number not in self._made:
            self._made[number] = self._scene(number, _SCENE_S)
        whole = self._made[number]
        is_opening = rng.random() < 0.2
        start = 0 if is_opening else int(rng.integers(len(whole.valid) - samples + 1))
        signals, valid = (
            whole.signals[:, start : start + samples].astype(np.float64),
            whole.valid[start : start + samples],
        )
        if is_opening and rng.random() < 0.5:
            valid = valid & (np.arange(samples) < rng.uniform(1.7, 5) * RATE_HZ)
        leads = signals[: whole.abdominal]
        if len(leads) > 1 and rng.random() < 0.3:
            leads /= leads.std(axis=1, keepdims=True) + 1e-30
            leads[:] = (np.eye(len(leads)) + 0.5 * rng.standard_normal((len(leads), len(leads)))) @ leads
        if len(leads) > 1 and rng.random() < 0.15:
            leads[rng.integers(len(leads))] = 0
        signals *= valid
        return Example(signals, whole.abdominal, valid, beats_s=np.asarray(whole.beats_s) - start / RATE_HZ)

    def unheard(self, count: int) -> Callable[[], Iterable[Example]]:
        """A function that makes `count` further scenes, one at a time."""
        return partial(
            map, partial(self._scene, duration_s=_UNHEARD_SCENE_S), range(self.size, self.size + count)
        )

    def _scene(self, number: int, duration_s: float) -> Example:
        rng = np.random.default_rng([self.seed, number])
        recording = scene(rng, self.parts, duration_s, self.four_leads)
        # A few keep their mother, as where the subtraction fails or a user leaves it out.
        model = [_stage("model", "template")] if rng.random() < 0.96 else []
        signals = condition(recording, _stage("sensor", "ecg"), model)
        rows = np.concatenate([signals.abdominal, maternal_leads(signals)]).astype(np.float32)
        return Example(rows, len(signals.abdominal), signals.valid, beats_s=recording.truth.beats_s)
