"""How 1d5fe85.tar.xz was made, with release 1d5fe85 on the path, from an empty folder.

It stands for files that users hold, so never make it again to get a test to pass.
"""

import shutil
import socket
import sys
import tarfile
from pathlib import Path

import numpy as np
from mlflow import MlflowClient

import fpcg_ml
from fpcg_ml.cli.main import main
from fpcg_ml.runtime.bundle import load_bundle
from fpcg_ml.simulate import simulate_ecg, simulate_pcg

SMALL = (
    "data.records=4 data.duration_s=8 fit.window_s=8 fit.truncation_s=2 tracking.plots=false detector=tracker"
)


def fpcg(line):
    assert main(line.split()) == 0


def make(archive):
    socket.gethostname = lambda: "lab"
    shutil.copytree(Path(fpcg_ml.__file__).parents[1] / "examples/own_model", ".", dirs_exist_ok=True)
    fpcg(f"run model=nlms trainer.max_epochs=1 tracking.name=trained {SMALL}")
    fpcg(f"run model=residual trainer.max_epochs=1 tracking.name=own {SMALL}")
    fpcg(f"run -m model=lms,rls trainer.max_epochs=0 tracking.name=grid {SMALL}")
    fpcg(f"tune model=nlms tune.trials=3 tracking.name=search {SMALL}")
    client = MlflowClient()
    (run,) = client.search_runs(["1"], "attributes.run_name = 'trained'")
    client.create_registered_model("fetal")
    client.create_model_version("fetal", f"models:/{run.outputs.model_outputs[0].model_id}", run.info.run_id)
    shutil.copy(f"mlruns/artifacts/{run.info.run_id}/artifacts/checkpoints/last.ckpt", "nlms.ckpt")

    sound = simulate_pcg(seed=3, duration_s=15, snr_db=0)
    ecg = simulate_ecg(seed=3, duration_s=15)
    bundles = {
        "default": ("--model default", sound),
        "own": ("own", sound),
        "piezo": ("--model default --sensor piezo --detector tracker", simulate_pcg(3, 15, sensor="piezo")),
        "ecg": ("--model default --sensor ecg", ecg),
        "anfis": ("--model anfis --sensor ecg", ecg),
    }
    for name, (arguments, recording) in bundles.items():
        fpcg(f"export {arguments} --out {name}.fpcg")
        output = load_bundle(f"{name}.fpcg").pipeline.run(recording)
        np.savez(f"{name}.npz", fetal=output.fetal[::10].astype(np.float32), beats_s=output.beats.time_s)
    for folder in ("mlruns/cache", "mlruns/work", "__pycache__"):
        shutil.rmtree(folder, ignore_errors=True)
    with tarfile.open(archive, "w:xz") as tar:
        for path in sorted(Path().iterdir()):
            tar.add(path)


if __name__ == "__main__":
    make(sys.argv[1])
