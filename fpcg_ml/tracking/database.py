"""The SQLite file of a local run store: making it, and following it to another folder."""

import sqlite3
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock

from fpcg_ml.atomic import atomic_path
from fpcg_ml.tracking.processes import say

_LOCATION_COLUMNS = (
    ("experiments", "artifact_location"),
    ("runs", "artifact_uri"),
    ("logged_models", "artifact_location"),
    ("model_versions", "storage_location"),
)


def sqlite_uri(path: Path) -> str:
    return "sqlite:///" + path.as_posix().replace("%", "%25").replace("?", "%3F")


def database_path(uri: str) -> Path | None:
    """The file that a plain SQLite address names."""
    if not uri.startswith("sqlite:///") or "?" in uri:
        return None
    return Path(uri.removeprefix("sqlite:///").replace("%3F", "?").replace("%25", "%")).absolute()


def create_database(path: Path) -> None:
    """Build it under another name, so that nobody meets, and no kill leaves, half of a schema."""
    from mlflow.store.tracking.sqlalchemy_store import SqlAlchemyStore
    from sqlalchemy import Engine, event

    def skip_flushes(connection: Any) -> None:
        # Each of MLflow's many migrations would wait for the disk. The finished file is flushed once.
        if connection.engine.url.database == str(temporary):
            connection.connection.execute("PRAGMA synchronous = OFF")

    path.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(path.with_name(f".{path.name}.lock")):
        if path.exists():
            return
        say(f"Creating the run store {path}")
        with atomic_path(path) as temporary:
            event.listen(Engine, "engine_connect", skip_flushes)
            try:
                SqlAlchemyStore(sqlite_uri(temporary), (path.parent / "artifacts").as_uri()).engine.dispose()
            finally:
                event.remove(Engine, "engine_connect", skip_flushes)


def follow_a_move(database: Path) -> None:
    """MLflow stores absolute paths, and has no call to change them when mlruns/ is moved or copied."""
    folder = database.parent / "artifacts"
    # MLflow reports a damaged database in its own words, and a read-only one stays as it is.
    with suppress(sqlite3.Error), closing(sqlite3.connect(database, timeout=30)) as connection, connection:
        for experiment_id, old in connection.execute(
            "SELECT experiment_id, artifact_location FROM experiments WHERE artifact_location != ?",
            [folder.as_uri()],
        ).fetchall():
            runs = connection.execute("SELECT run_uuid FROM runs WHERE experiment_id = ?", [experiment_id])
            if old.startswith("file:") and any((folder / run_id).is_dir() for (run_id,) in runs.fetchall()):
                for table, column in _LOCATION_COLUMNS:
                    statement = f"UPDATE {table} SET {column} = :new || substr({column}, length(:old) + 1)"
                    statement += f" WHERE instr({column} || '/', :old || '/') = 1"
                    connection.execute(statement, {"old": old, "new": folder.as_uri()})
