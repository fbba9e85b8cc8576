"""Where a result came from: the user, the version, a hash of the code and the git commit."""

import getpass
import subprocess
from contextlib import suppress
from functools import cache
from pathlib import Path

import fpcg_ml
from fpcg_ml.tracking.cache import source_digest


@cache
def provenance_tags() -> dict[str, str]:
    """The tags that every run carries. The commit is known only where the package is a checkout."""
    tags = {"mlflow.source.name": "fpcg", "fpcg.version": fpcg_ml.__version__, "fpcg.code": source_digest()}
    with suppress(OSError, KeyError):
        tags["mlflow.user"] = getpass.getuser()
    checkout = Path(fpcg_ml.__file__).parents[1]
    if (checkout / ".git").exists():
        with suppress(OSError, subprocess.SubprocessError):
            command = ["git", "--no-optional-locks", "status", "--porcelain=v2", "--branch", "-uno"]
            lines = subprocess.run(command, cwd=checkout, capture_output=True, text=True, check=True).stdout
            tags["mlflow.source.git.commit"] = lines.split()[2]
            tags["fpcg.uncommitted_changes"] = str(
                any(not line.startswith("#") for line in lines.splitlines())
            )
    return tags
