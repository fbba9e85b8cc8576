"""The MLflow UI on the run store, on loopback, with its Assistant off and a view that is ready to compare."""

import json
import os
import socket
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

from fpcg_ml.errors import FpcgError
from fpcg_ml.tracking.processes import say, termination_as_interrupt
from fpcg_ml.tracking.store import Store, StoreError, open_store
from fpcg_ml.tracking.ui_view import runs_views

_HOST = "127.0.0.1"
_USUAL_PORTS = range(5000, 5020)
_SHARED_VIEW = "fpcg"
_SCRIPT_PATH = "/fpcg-view.js"
_ASSISTANT_PATHS = "/ajax-api/{version}/mlflow/assistant{rest:path}"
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
        print(f"The runs are on a server: {store.shown_uri.rstrip('/')}{_shared_page(store)}")
        say("Its Assistant panel is not ours to turn off. Keep patient data out of it.")
        return
    with _listen(port) as listener, termination_as_interrupt(), suppress(KeyboardInterrupt):
        say(f"Starting the MLflow UI on {store.shown_uri}")
        os.environ.update(_SERVER_SETTINGS)
        import uvicorn

        with warnings.catch_warnings(action="ignore"):  # MLflow's, about its own dependencies
            app = _app(store)
        config = uvicorn.Config(app, lifespan="off", log_level="error", timeout_graceful_shutdown=2)
        newest = next(store.runs(), None)
        page = _runs_page(newest.info.experiment_id) if newest else "/"
        print(f"Open http://{_HOST}:{listener.getsockname()[1]}{page}  (Ctrl-C stops it)", flush=True)
        uvicorn.Server(config).run([listener])


def _app(store: Store) -> Any:
    """MLflow's own web application, which has no setting for either the Assistant or the first view."""
    import mlflow.server
    from fastapi import Response
    from fastapi.routing import APIRoute
    from mlflow.server.fastapi_app import app
    from mlflow.server.handlers import initialize_backend_stores

    store.call(initialize_backend_stores, store.uri, store.registry_uri)
    index = Path(str(mlflow.server.app.static_folder), "index.html").read_text(encoding="utf-8")
    index = index.replace("<head>", f'<head><script src=".{_SCRIPT_PATH}"></script>', 1)
    script = Path(__file__).with_name("ui_view.js").read_text(encoding="utf-8")

    def page() -> Any:
        return Response(index, media_type="text/html")

    def first_view() -> Any:
        views = {experiment: vars(view) for experiment, view in runs_views(store).items()}
        text = f"{script}\nprepare({json.dumps(views)});"
        # Any other site that the user has open could otherwise load it as a script.
        headers = {"Cache-Control": "no-store", "Cross-Origin-Resource-Policy": "same-origin"}
        return Response(text, media_type="text/javascript", headers=headers)

    def refusal() -> Any:
        return Response("The Assistant is off, as these are medical data.", 403)

    # In front of MLflow's routes, and behind its checks of the host and the origin.
    app.router.routes[:0] = [
        APIRoute("/", page),
        APIRoute(_SCRIPT_PATH, first_view),
        APIRoute(_ASSISTANT_PATHS, refusal, methods=["GET", "POST", "PUT", "PATCH", "DELETE"]),
    ]
    return app


def _runs_page(experiment_id: str) -> str:
    # Without the query, the menu is that for language models.
    return f"/#/experiments/{experiment_id}/runs?workflowType=machine_learning"


def _shared_page(store: Store) -> str:
    """On another's server, the columns go into one of MLflow's shared views. Those cannot unfold sweeps."""
    for experiment_id, view in runs_views(store).items():
        with suppress(StoreError):  # a reader may not write
            tag = f"mlflow.sharedViewState.{_SHARED_VIEW}"
            store.call(store.client.set_experiment_tag, experiment_id, tag, json.dumps(view.columns))
            return f"{_runs_page(experiment_id)}&viewStateShareKey={_SHARED_VIEW}"
        return _runs_page(experiment_id)
    return "/"


def _listen(asked: int | None) -> socket.socket:
    for port in _USUAL_PORTS if asked is None else [asked]:
        with suppress(OSError, OverflowError):
            return socket.create_server((_HOST, port))
    raise FpcgError(f"Port {port} is in use or not allowed. Choose another with --port.")
