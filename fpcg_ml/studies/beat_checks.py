"""What the pipeline shows when the heart is the mother's, irregular or one of two; and what offline adds."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain, islice
from typing import Any

import numpy as np
from tqdm import tqdm

from fpcg_ml.datasets import load_dataset
from fpcg_ml.errors import FpcgError
from fpcg_ml.metrics.scoring import score_output, summarize
from fpcg_ml.recording import Recording
from fpcg_ml.rhythm.checks.stage import BeatCheck
from fpcg_ml.rhythm.learned import LearnedDetector
from fpcg_ml.rhythm.sound_detector import SoundDetector
from fpcg_ml.runtime.pipeline import Output, Pipeline, build_pipeline
from fpcg_ml.simulate.real_paths import chest_array_files, read_chest_array
from fpcg_ml.simulate.remix import Donor, fetal_donors, maternal_donors, remix
from fpcg_ml.simulate.rhythms import IRREGULAR_RHYTHMS
from fpcg_ml.stages import MAX_LOOKAHEAD_S, TRACE_HZ, Rates
from fpcg_ml.studies import beat_check_cases as cases
from fpcg_ml.studies.result import StudyResult

PARTS = ("mother_alone", "loose_chest", "beside_mother", "irregular", "two_hearts", "false_twins", "offline")
_SPEEDS = (1.0, 1.4, 1.7)
_RECORDS = 9
_FAST_MOTHERS, _FURTHER_FAST_MOTHERS = 45, 1000
_WRONG_BPM = 8.0
Row = dict[str, Any]


def run(
    parts: Sequence[str] = PARTS,
    model: str | None = None,
    detector: str | None = None,
    root: str | None = None,
) -> StudyResult:
    """One table for each of `parts`. `model` applies where there is a chest channel."""
    if isinstance(parts, str) or not parts or set(parts) - set(PARTS):
        raise FpcgError(f"study.parts must be a list of these: {', '.join(PARTS)}.")
    bench = _Bench(model, detector, root)
    tables = {part: list(tqdm(getattr(bench, part)(), part, disable=None)) for part in parts}
    metrics = {
        f"test/{part}/{_key(row['case'])}/{_key(column)}": float(value)
        for part, rows in tables.items()
        for row in rows
        for column, value in row.items()
        if column != "case" and value is not None
    }
    return StudyResult(metrics, tables, origin="mixed")


@dataclass
class _Bench:
    model: str | None
    detector: str | None
    root: str | None

    @cached_property
    def _fetuses(self) -> list[Donor]:
        return [donor for donor in fetal_donors(self.root) if donor.beats_s is not None]

    @cached_property
    def _mothers(self) -> list[Donor]:
        return maternal_donors(self.root)

    def mother_alone(self) -> Iterator[Row]:
        names = [path.stem for path in chest_array_files(self.root)[0].parent.glob("*.wav")]
        hearts = [read_chest_array(path) for path in chest_array_files(self.root, sorted(names))]
        groups = {f"chest array x{speed}": cases.array_pairs(hearts, speed) for speed in _SPEEDS}
        groups |= {
            f"sufhsdb mothers x{speed}": cases.mothers_alone(self._mothers, speed) for speed in _SPEEDS
        }
        for case, recordings in groups.items():
            unchecked, checked = self._without_and_with_check(recordings)
            yield {
                "case": case,
                "records": len(checked),
                "unchecked %": _percent(unchecked),
                "checked %": _percent(checked),
                "worst record unchecked %": max(_percent([each]) for each in unchecked),
                "worst record checked %": max(_percent([each]) for each in checked),
            }

    def loose_chest(self) -> Iterator[Row]:
        """The time with a rate where a fast adult is alone, and the chest sensor does not hear her."""
        runners = load_dataset("after_running", self.root)
        for case, has_knocks in (("steady noise", False), ("noise and knocks", True)):
            recordings = list(cases.with_loose_chest(runners, has_knocks))
            pipeline = self._pipeline(recordings[0])
            outputs = {"one microphone %": self._outputs(map(cases.without_chest, recordings))}
            if isinstance(pipeline.detector, LearnedDetector):
                trusting = replace(pipeline, detector=replace(pipeline.detector, doubts_chest=False))
                outputs["chest trusted %"] = list(map(trusting.run, recordings))
            outputs["with the chest %"] = list(map(pipeline.run, recordings))
            yield {"case": case, "records": len(recordings)} | {
                column: _percent([np.isfinite(output.rates.bpm) for output in found])
                for column, found in outputs.items()
            }

    def beside_mother(self) -> Iterator[Row]:
        for kind in ("crossing", "near", "twice", "overheard", "vanishing"):
            start = cases.EVENT_S * TRACE_HZ * (kind == "vanishing")
            shown = self._without_and_with_check(cases.beside_mother(self._fetuses, kind, _RECORDS))
            unchecked, checked = ([each[start:] for each in group] for group in shown)
            lost_s = [(a & ~b).sum() / TRACE_HZ for a, b in zip(unchecked, checked, strict=True)]
            yield {
                "case": kind,
                "unchecked %": _percent(unchecked),
                "checked %": _percent(checked),
                "most withheld s": max(lost_s),
            }

    def irregular(self) -> Iterator[Row]:
        for kind in ("regular", "every_fifth", *IRREGULAR_RHYTHMS):
            recordings = list(cases.irregular(self._fetuses, kind))
            outputs = self._outputs(recordings)
            f1 = summarize(list(map(score_output, recordings, outputs)))["f1"]
            yield {"case": kind, "records": len(outputs), "F1 %": f1} | _warnings(outputs)

    def two_hearts(self) -> Iterator[Row]:
        groups: dict[str, Iterable[Recording]] = {
            f"second fetus at {level_db} dB": cases.twins(self._fetuses, level_db) for level_db in (0, -3, -6)
        }
        levels_db = {"second fetus at 0 dB": 0, "second fetus at -6 dB": -6, "one fetus": -np.inf}
        for name, level_db in levels_db.items():
            pairs = list(cases.with_mother(cases.twins(self._fetuses, level_db)))
            groups[f"{name}, with a chest"] = pairs
            groups[f"{name}, in an array"] = cases.twins_in_array(self._fetuses, level_db)
            if level_db != -6:
                groups[f"{name}, under a mother"] = map(cases.without_chest, pairs)
        beside_fast = {
            f"one fetus, under a {name}": list(map(cases.without_chest, recordings))
            for name, recordings in (
                ("mother at its rate", cases.beside_mother(self._fetuses, "near", _FAST_MOTHERS)),
                ("fast mother", cases.beside_mother(self._fetuses, "tachycardic", _FAST_MOTHERS)),
                ("runner", cases.beside_adults(self._fetuses, load_dataset("after_running", self.root))),
            )
        }
        groups |= beside_fast
        groups |= {f"one fetus, {name}": load_dataset(name, self.root) for name in ("fpcgdb", "sufhsdb")}
        for case, group in groups.items():
            recordings = list(group)
            outputs = self._outputs(recordings)
            row: Row = {"case": case, "records": len(outputs)}
            for name, found in (("", outputs), ("unchecked ", self._outputs(recordings, hears_twins=False))):
                row[f"{name}coverage %"] = _percent([np.isfinite(output.rates.bpm) for output in found])
                wrong = case in beside_fast and list(map(_is_wrong, recordings, found))
                row[f"{name}wrong rate %"] = _percent(wrong) if wrong else None
            yield row | _warnings(outputs)

    def false_twins(self) -> Iterator[Row]:
        """More single fetuses under a fast adult, with no chest sensor. These set no constant."""
        runners = 3 * load_dataset("after_running", self.root)[::-1]
        mothers = (3 * cases.faster_mothers(self._mothers, speed) for speed in (1.0, 1.2, 1.4))
        simulated = cases.beside_mother(self._fetuses, "tachycardic", _FAST_MOTHERS + _FURTHER_FAST_MOTHERS)
        for case, recordings in (
            ("runners", cases.beside_adults(self._fetuses, runners)),
            ("sufhsdb mothers", chain(*(cases.beside_adults(self._fetuses, each) for each in mothers))),
            ("simulated mothers", map(cases.without_chest, islice(simulated, _FAST_MOTHERS, None))),
        ):
            warned = [_warnings(self._outputs([recording]))["two_hearts"] for recording in recordings]
            yield {"case": case, "records": len(warned), "two_hearts": sum(warned)}

    def offline(self) -> Iterator[Row]:
        groups = {name: load_dataset(name, self.root) for name in ("fpcgdb", "sufhsdb")}
        groups["sufhsdb mothers"] = load_dataset("sufhsdb", self.root, hearts="maternal")
        for sensor in ("interferometer", "piezo"):
            groups[f"{sensor} remix"] = [
                remix(seed, self._fetuses[seed % len(self._fetuses)], mother, 30, -10, seed % 2 == 1, sensor)
                for seed, mother in enumerate(self._mothers[:6])
            ]
        for name, recordings in groups.items():
            modes = {
                "streaming": self._outputs(recordings),
                "offline": self._outputs(recordings, offline=True),
            }
            if name == "sufhsdb":
                modes["offline at the same times"] = list(
                    map(_where_shown, modes["offline"], modes["streaming"])
                )
            for mode, outputs in modes.items():
                scores = summarize(list(map(score_output, recordings, outputs)))
                yield {
                    "case": f"{name}, {mode}",
                    "F1 %": None if "mothers" in name else scores.get("f1"),
                    "rate error bpm": scores.get("fhr_mae"),
                    "time with a rate %": _percent([np.isfinite(output.rates.bpm) for output in outputs]),
                    "SDR dB": scores.get("sdr"),
                }

    def _pipeline(self, recording: Recording, offline: bool = False, hears_twins: bool = True) -> Pipeline:
        model = self.model if recording.layout.thoracic else None
        pipeline = build_pipeline(recording.layout, model, self.detector, offline=offline)
        if hears_twins or not isinstance(pipeline.detector, SoundDetector):
            return pipeline
        return replace(pipeline, detector=replace(pipeline.detector, two_hearts_above=1.0))

    def _outputs(self, recordings: Iterable[Recording], **settings: bool) -> list[Output]:
        return [self._pipeline(recording, **settings).run(recording) for recording in recordings]

    def _without_and_with_check(
        self, recordings: Iterable[Recording]
    ) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """For each record, the points that show a rate."""
        unchecked, checked, pipeline = [], [], None
        for recording in recordings:
            pipeline = pipeline or replace(self._pipeline(recording), maternal=None)
            output = replace(pipeline, check=None).run(recording)
            unchecked.append(np.isfinite(output.rates.bpm))
            checked.append(np.isfinite(_checked_rates(pipeline, output).bpm))
        return unchecked, checked


def _is_wrong(recording: Recording, output: Output) -> np.ndarray:
    """(points,): where a rate shows that is far from the fetus's.

    Like the trace, that is a mean of three intervals, so that the jitter of one beat makes no rate wrong.
    """
    beats_s, rates = np.asarray(recording.truth.beats_s), output.rates
    true_bpm = np.interp(rates.time_s, beats_s[2:-1], 180 / (beats_s[3:] - beats_s[:-3]))
    return np.abs(rates.bpm - true_bpm) > _WRONG_BPM


def _where_shown(output: Output, other: Output) -> Output:
    """`output`, with a rate only where `other` has one too."""
    bpm = np.where(np.isfinite(other.rates.bpm), output.rates.bpm, np.nan)
    return replace(output, rates=replace(output.rates, bpm=bpm))


def _checked_rates(pipeline: Pipeline, unchecked: Output) -> Rates:
    """The trace that `pipeline` would give, without running its extractors and detector again."""
    check = BeatCheck().beside(pipeline.detector.lookahead_s, MAX_LOOKAHEAD_S)
    state = check.start(unchecked.signals[:0])
    beats = check.process(state, unchecked.signals, unchecked.beats, final=True)
    rates = pipeline.rate.process(pipeline.rate.start(), beats, final=True)
    return state.mother.blank(rates, final=True)[0] if state.mother else rates


def _percent(shown: Sequence[np.ndarray]) -> float:
    return 100 * float(np.concatenate(shown).mean())


def _warnings(outputs: Sequence[Output]) -> Row:
    """How many records got each warning."""
    codes = [{notice.code for notice in output.notices} for output in outputs]
    return {code: sum(code in each for each in codes) for code in ("irregular_rhythm", "two_hearts")}


def _key(text: str) -> str:
    return re.sub(r"[^\w.-]+", "_", text.lower()).strip("_")
