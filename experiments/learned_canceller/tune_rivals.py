"""Tune NLMS and RLS for SDR on remixes of the validation women, and write rivals.yaml.

FPCG_DATA=DIR python -m experiments.learned_canceller.tune_rivals
"""

from pathlib import Path

import numpy as np
import yaml

from experiments.learned_canceller.corpus import load_splits
from fpcg_ml.atomic import write_text
from fpcg_ml.catalog import build_extractors
from fpcg_ml.errors import DivergenceError
from fpcg_ml.metrics.alignment import condition, conditioned_truth
from fpcg_ml.metrics.signal import sdr_db
from fpcg_ml.sensors.acoustic import AcousticFrontEnd
from fpcg_ml.stages import Extractor, process_whole
from fpcg_ml.studies.tuning import tune

RIVALS = Path(__file__).with_name("rivals.yaml")
TRIALS = 60


def main() -> None:
    front_end, cases = AcousticFrontEnd(), []
    for record in load_splits()["val"].remixes(per_fetus=3):
        signals = condition(record, front_end, build_extractors("scale_reference"))
        cases.append((signals, conditioned_truth(record, front_end, len(signals))))

    def mean_sdr_db(stages: list[Extractor]) -> float:
        (stage,) = stages
        try:
            outputs = [process_whole(stage, signals) for signals, _ in cases]
        except DivergenceError:
            return -100.0
        return float(
            np.mean([sdr_db(fetal, out.abdominal[0]) for (_, fetal), out in zip(cases, outputs, strict=True)])
        )

    rivals = {}
    for name in ("nlms", "rls"):
        best = tune([f"model/{name}"], mean_sdr_db, TRIALS, seed=0)
        rivals[name] = {"use": name} | {key.partition(".")[2]: value for key, value in best.items()}
        print(rivals[name], flush=True)
    write_text(RIVALS, "# Written by tune_rivals.py.\n" + yaml.safe_dump(rivals, sort_keys=False))


if __name__ == "__main__":
    main()
