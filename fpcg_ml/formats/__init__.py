"""Reads recordings in the files that acquisition software writes. One reader a module."""

from fpcg_ml.formats.inputs import Input, open_input, read_recording

__all__ = ["Input", "open_input", "read_recording"]
