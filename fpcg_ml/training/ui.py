"""The MLflow UI on the run store, on loopback."""

import http.client
import os
import signal
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import closing, suppress

import psutil

from fpcg_ml.errors import FpcgError
from fpcg_ml.training.processes import say, termination_as_interrupt
from fpcg_ml.training.store import Store, open_store

_HOST = "127.0.0.1"
_USUAL_PORTS = range(5000, 5020)
_START_LIMIT_S = 300.0
# Job runners, the gateway and its catalogue serve language models; they cost seconds and reach out.
_SERVER_SETTINGS = {
    "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false",
    "MLFLOW_ENABLE_AI_GATEWAY": "false",
    "MLFLOW_MODEL_CATALOG_URI": "",
}


def serve_ui(port: int | None = None) -> None:
    """Serve until interrupted. A store that is a server has a UI of its own, whose address is printed."""
    store = open_store(create=False)
    if store.uri.startswith("http"):
        print(f"The runs are on a server: {store.shown_uri.rstrip('/')}{_runs_page(store)}")
        return
    port = _free_port(port)
    command = [sys.executable, "-m", "mlflow", "server", f"--host={_HOST}", f"--port={port}", "--workers=1"]
    # In the environment, a database password stays out of the process list.
    environment = _SERVER_SETTINGS | os.environ | {"MLFLOW_BACKEND_STORE_URI": store.uri}
    say(f"Starting the MLflow UI on {store.shown_uri}")
    with tempfile.TemporaryFile("w+") as log, termination_as_interrupt():
        server = subprocess.Popen([*command, "--no-serve-artifacts"], env=environment, stdout=log, stderr=log)
        try:
            if _comes_up(server, port):
                print(f"Open http://{_HOST}:{port}{_runs_page(store)}  (Ctrl-C stops it)", flush=True)
                server.wait()
        except KeyboardInterrupt:
            return
        finally:
            _stop(server)
        log.seek(0)
        raise FpcgError(f"The MLflow UI stopped. Its last words: {' '.join(log.read().splitlines()[-3:])}")


def _runs_page(store: Store) -> str:
    newest = next(store.runs(), None)
    # Without the query, the menu is that for language models.
    return f"/#/experiments/{newest.info.experiment_id}/runs?workflowType=machine_learning" if newest else "/"


def _free_port(asked: int | None) -> int:
    for port in _USUAL_PORTS if asked is None else [asked]:
        with suppress(OSError, OverflowError), socket.create_server((_HOST, port)) as probe:
            return probe.getsockname()[1]
    raise FpcgError(f"Port {port} is in use or not allowed. Choose another with --port.")


def _comes_up(server: subprocess.Popen, port: int) -> bool:
    deadline_s = time.monotonic() + _START_LIMIT_S
    while server.poll() is None and time.monotonic() < deadline_s:
        with suppress(OSError), closing(http.client.HTTPConnection(_HOST, port, timeout=5)) as connection:
            connection.request("GET", "/health")
            if connection.getresponse().status == 200:
                return True
        time.sleep(0.2)
    return False


def _stop(server: subprocess.Popen) -> None:
    """MLflow does not pass a signal on to the web server that it starts."""
    with suppress(psutil.NoSuchProcess):
        root = psutil.Process(server.pid)
        family = [*root.children(recursive=True), root]
        for process in family:
            with suppress(psutil.NoSuchProcess):
                process.send_signal(signal.SIGTERM)
        for process in psutil.wait_procs(family, timeout=5)[1]:
            process.kill()
