"""Separation for arrays whose sensors hear with delays and echoes."""

from fpcg_ml.baselines.convolutive.stage import ConvolutiveSeparator

__all__ = ["ConvolutiveSeparator"]
