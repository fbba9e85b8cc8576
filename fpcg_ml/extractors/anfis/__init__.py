"""ANFIS without torch: its stage, membership functions, rule base and hybrid learning."""

from fpcg_ml.extractors.anfis.stage import AnfisCanceller

__all__ = ["AnfisCanceller"]
