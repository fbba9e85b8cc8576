"""A file to a folder of results: what `fpcg analyze` does."""

from fpcg_ml.runtime.analysis.run import Analysis, analyze

__all__ = ["Analysis", "analyze"]
