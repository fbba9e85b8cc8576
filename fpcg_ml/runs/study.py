"""What a study hands to the tracker."""

import re
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from fpcg_ml import catalog
from fpcg_ml.errors import FpcgError
from fpcg_ml.report import tables
from fpcg_ml.training.settings import Settings

if TYPE_CHECKING:
    from matplotlib.figure import Figure

if TYPE_CHECKING:
    from fpcg_ml.tracking.tracker import Tracker


@dataclass(frozen=True)
class StudyResult:
    """Metrics by name; tables, as rows of column to value, and figures by file stem."""

    metrics: dict[str, float]
    tables: dict[str, list[dict[str, Any]]] = field(default_factory=dict)
    figures: dict[str, "Figure"] = field(default_factory=dict)
    origin: str = "simulated"
    """Whether the data were simulated, mixed or real."""


def run_study(study: Settings, tracker: "Tracker", keeps_plots: bool = True) -> tuple[str, dict[str, float]]:
    """Call the study's function and log its result. Gives text for the terminal, and the metrics."""
    arguments = {key: value for key, value in study.items() if key != "_target_"}
    result = catalog.import_target(study["_target_"])(**arguments)
    if not isinstance(result, StudyResult):
        raise FpcgError(f"{study['_target_']} must return a fpcg_ml.studies.result.StudyResult.")
    tracker.set_tags({"origin": result.origin})
    tracker.log_metrics(result.metrics)
    for stem, rows in result.tables.items():
        tracker.log_file(f"tables/{_file_stem(stem)}.csv", tables.as_csv(rows))
        tracker.log_file(f"tables/{_file_stem(stem)}.md", tables.as_markdown(rows))
    for stem, figure in result.figures.items() if keeps_plots else ():
        tracker.log_file(f"plots/{_file_stem(stem)}.png", figure)
    shown = result.tables or {"metrics": [{"Metric": k, "Value": v} for k, v in result.metrics.items()]}
    texts = (f"{stem} ({result.origin} data)\n{tables.as_text(rows)}" for stem, rows in shown.items())
    return "\n".join(texts), result.metrics


def _file_stem(text: str) -> str:
    return re.sub(r"[^\w-]+", "_", text)
