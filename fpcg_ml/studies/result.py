"""What a study returns."""

from fpcg_ml.runs.study import StudyResult

__all__ = ["StudyResult"]
