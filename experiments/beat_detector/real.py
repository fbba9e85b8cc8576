"""The real recordings: their folds by woman, and pools made of them with the model's own labels."""

from dataclasses import dataclass, replace

import numpy as np

from experiments.beat_detector import sources
from experiments.beat_detector.scenes import Pools
from fpcg_ml.datasets import load_dataset
from fpcg_ml.metrics.alignment import condition
from fpcg_ml.metrics.beats import score_beats
from fpcg_ml.recording import Recording
from fpcg_ml.rhythm.envelopes import FRAME_HZ, log_envelopes, new_levels, subbands
from fpcg_ml.rhythm.sound_detector import SoundDetector
from fpcg_ml.rhythm.tracker import BeatTracker
from fpcg_ml.sensors.acoustic import AcousticFrontEnd
from fpcg_ml.stages import RATE_HZ, Signals, process_whole

FOLDS = 3
_SHORTEST_RUN_BEATS = 12
_SHORTEST_DONOR_S = 20.0


@dataclass(frozen=True)
class RealSound:
    """`kind` is fpcgdb, clip, abdomen or mother; `signal` (time,) is conditioned."""

    recording: Recording
    kind: str
    fold: int
    signal: np.ndarray


def load_real() -> list[RealSound]:
    """The women of each kind are dealt to the folds in turn; a woman with two kinds keeps her first fold."""
    folds: dict[str, int] = {}
    dealt: dict[str, int] = {}
    sounds = []
    for recording in load_dataset("fpcgdb", clips=True) + load_dataset("sufhsdb", hearts="both"):
        kinds = {
            "fetal": "abdomen",
            "maternal": "mother",
            None: "clip" if recording.meta.get("clip") else "fpcgdb",
        }
        kind = kinds[recording.meta.get("heart")]
        if recording.subject not in folds:
            folds[recording.subject] = dealt[kind] = (dealt.get(kind, -1) + 1) % FOLDS
        signal = condition(recording, AcousticFrontEnd()).abdominal[0]
        sounds.append(RealSound(recording, kind, folds[recording.subject], signal))
    return sounds


def _beats(detector: SoundDetector, signal: np.ndarray) -> np.ndarray:
    signals = Signals.of(signal)
    return process_whole(detector, signals).time_s


def self_labelled(teacher: SoundDetector, signal: np.ndarray) -> sources.Donor | None:
    """Long steady runs of the teacher's beats, where the classical tracker mostly agrees on S1."""
    beats_s, second_opinion_s = _beats(teacher, signal), _beats(BeatTracker(min_quality=0.3), signal)
    intervals_s = np.diff(beats_s)
    broken = np.abs(np.diff(np.log(intervals_s), prepend=np.log(intervals_s[:1]))) > 0.12
    runs = np.split(beats_s, np.flatnonzero(broken | (intervals_s > 0.6)) + 1)
    runs = [run for run in runs if len(run) >= _SHORTEST_RUN_BEATS]
    runs = [run for run in runs if score_beats(run, second_opinion_s).sensitivity > 50]
    if not runs:
        return None
    s1_s = np.concatenate(runs)
    bands = subbands(signal)
    loudness = log_envelopes(bands, np.ones(len(bands), dtype=bool), new_levels()).mean(axis=1)
    systoles = np.arange(13, 22)
    after_s1 = loudness.take(np.round(s1_s * FRAME_HZ).astype(int)[:, None] + systoles, mode="clip")
    duration_s = len(signal) / RATE_HZ
    if duration_s < _SHORTEST_DONOR_S:  # looped, with the seam left unlabelled
        s1_s = s1_s[(s1_s > 0.35) & (s1_s < duration_s - 0.35)]
        signal, s1_s = np.tile(signal, 2), np.concatenate([s1_s, s1_s + duration_s])
    return sources.Donor(signal, s1_s, systoles[after_s1.mean(axis=0).argmax()] / FRAME_HZ)


def with_real(pools: Pools, sounds: list[RealSound], teacher: SoundDetector, seed: int) -> Pools:
    """`pools` with the real sounds added. No label file and no CTG trace is read."""
    rng = np.random.default_rng(seed)
    abdomens = [sound.signal for sound in sounds if sound.kind != "mother"]
    donors = [donor for signal in abdomens if (donor := self_labelled(teacher, signal))]
    # More labelled beats earn more clips, but no woman may crowd out the others.
    donors = [donor for donor in donors for _ in range(round(len(donor.s1_s) ** 0.5 / 4))]
    fetuses = sources.pool(rng, 2500, sources.real_fetus, donors)
    mothers = [sound.signal for sound in sounds if sound.kind == "mother"]
    noisy = [signal for signal in abdomens for _ in range(round((len(signal) / RATE_HZ / 10) ** 0.5))]
    return replace(
        pools,
        real_fetuses=[clip for clip in fetuses if clip.known.mean() > 0.3],
        real_mothers=sources.pool(rng, 600, sources.real_mother, mothers),
        real_clutter=sources.pool(rng, 800, sources.real_clutter, noisy),
    )
