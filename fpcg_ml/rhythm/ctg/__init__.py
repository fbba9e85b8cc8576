"""A fetal rate trace described in the terms of the FIGO 2015 guideline. It describes; it does not diagnose.

Definitions: Ayres-de-Campos et al., Int J Gynaecol Obstet 131, 13 (2015). The guideline is written for the
eye, so docs/ctg.md says how each term is measured here.
"""

from fpcg_ml.rhythm.ctg.reading import CtgReading, read_ctg
from fpcg_ml.rhythm.ctg.series import runs

__all__ = ["CtgReading", "read_ctg", "runs"]
