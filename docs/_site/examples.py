"""A Griffe extension: an `Example:` that is written as a Python session is shown as code, not as a quote."""

import re
from typing import Any

import griffe


class SessionsAsCode(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring:
            obj.docstring.value = re.sub(
                r"(?m)^Example:(?=\n(.*\n)*? +>>> )", "Examples:", obj.docstring.value
            )
