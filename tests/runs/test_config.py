from pathlib import Path

import pytest

from fpcg_ml.catalog import config_names, load_config
from fpcg_ml.runs.checks import check_keys
from fpcg_ml.runs.compose import Composer, expand_grid
from fpcg_ml.runs.config import COMPONENT_GROUPS, STAGE_GROUPS
from fpcg_ml.runs.launch import Launcher
from fpcg_ml.runs.plan import plan_methods
from fpcg_ml.runs.search_space import find_space

GROUPS = ("data", *STAGE_GROUPS, "protocol", "trainer", *COMPONENT_GROUPS, "experiment")
WITHOUT_SETTINGS = {"none", "scale_reference", "interval", "maternal_sounds", "maternal_qrs"}
"""No filtering, a step before the cancellers, the plain rate, and the detectors of the mother's beats."""
METHODS = [
    (g, n) for g in ("model", "detector", "rate") for n in config_names(g) if n not in WITHOUT_SETTINGS
]


@pytest.mark.parametrize(
    ("group", "name"), [(group, name) for group in GROUPS for name in config_names(group)]
)
def test_every_config_composes_and_names_only_real_settings(group, name):
    for job in plan_methods(Composer(), [f"{group}={name}"], is_grid=False):
        check_keys("data", job.config.data)


@pytest.mark.parametrize(
    "name", ["joblib", "submitit_local", "submitit_slurm", *config_names("hydra/launcher")]
)
def test_every_launcher_composes(name):
    assert not Launcher(Composer(), [f"hydra/launcher={name}"]).is_serial


@pytest.mark.parametrize(("group", "name"), METHODS)
def test_every_method_has_a_search_space_of_its_own_settings(group, name):
    space, config = (
        find_space(Composer(), Composer().compose([f"{group}={name}"]), name),
        load_config(group, name),
    )
    own = {key.split(".")[1]: None for key in space if key.startswith(f"{group}.")}
    check_keys(group, own | {"_target_": config["_target_"]})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("run model=nlsm", "Did you mean nlms?"),
        ("run modle=nlms", "Did you mean model?"),
        ("run model=nlms model.tpas=3", "Did you mean taps?"),
        ("run model.tpas=3", "has no setting model.tpas"),
        ("run data.recods=3", "Did you mean records?"),
        ("run fit.lrr=1", "Did you mean fit.lr?"),
        ("run model=nlms trainer.max_epoch=1", "Did you mean max_epochs?"),
        ("run model=none trainer.max_epoch=1", "Did you mean max_epochs?"),
        ("run +fit.optimizer=adamw", "Did you mean optimizer=adamw?"),
        ("run +tracking.plot=false", "Did you mean plots?"),
        ("run +epochs=3", "no other value refers to it"),
        ("run detector.layer=no.such.Module", "Cannot import no.such.Module"),
        ("run detector=tracker detector.layer=torch.nn.Linear", "cannot train this stage"),
        ("run detector=tracker detector.before=[nlms]", "has no setting detector.before"),
        ("run data.layer=torch.nn.Linear", "has no setting data.layer"),
        ("run +protocol.fold=3", "protocol=holdout has no fold"),
        ("run detector.target=mine.Net", "A class is named by _target_"),
        ("run detector=unet augment.speed.p=0", "Choose one with augment=NAME"),
        ("run trainer.strategy=fsdp", "only trainer.strategy"),
        ("run model=none optimizer=adamw", "nothing trains"),
        ("run model=none resume=latest", "nothing to go on with"),
        ("run model=none fit.stages=[model]", "nothing to train"),
        ("run model=nlms optimizer=adamw optimizer.beta=1", "Did you mean betas?"),
        ("run model=nlms optimizer.lr=0.1 fit.lr=0.2", "Set only one"),
        ("run model=nlms scheduler=none scheduler.factor=2", "no setting scheduler.factor"),
        ("run model=nlms augment=[gain,nois]", "Did you mean noise?"),
        ("run model=nlms callbacks.patience=2", "belongs to no _target_"),
        ("run model=none detector=unet init_from=shipped", "no shipped weights"),
        ("run model=none detector=unet fit.keep_start=0.5", "starts untrained"),
        ("run model=nlms fit.keep_start=0.5 resume=latest", "Repeat the first init_from"),
        ("run model=nlms fit.keep_start=1", "from 0 to below 1"),
        ("run model=none detector=unet protocol=test_only", "cannot be trained"),
        ("run model=a.fpcg optimizer=sgd", "scored as it is"),
        ("run model=a.fpcg trainer.max_epochs=3", "trainer.max_epochs would have no effect"),
        ("run model=a.fpcg detector.min_quality=0.3", "detector.min_quality would have no effect"),
        ("run data.batch_size=2", "Use fit.batch_size"),
        ("run trainer.limit_test_batches=1", "scored whole"),
        ("run model=nlms fit.threshold=0.4", "is for a plain detector"),
        ("run offline=yes", "true or false"),
        ("run nlms", "KEY=VALUE"),
        ("run model=lms,nlms", "Add -m"),
        ("run model=nlms model.mu=0.1,0.2", "Add -m"),
        ("run model=nlms model.mu=fast", "mu must be"),
        ("run model=nlms model.mu=[", "Bad config or override"),
        ("run seed=-1", "seed must be"),
        ("run seeds=3", "list of whole numbers"),
        ("run data.duration_s=long", "data"),
        ("run data.seed=x", "data.seed"),
        ("run data.snr_db=loud", "data"),
        ("run protocol.val_fraction=x", "protocol"),
        ("run protocol=kfold protocol.fold=x", "protocol.fold"),
        ("run protocol=kfold protocol.folds=9", "at least 9 women"),
        ("run hydra/launcher=jobleb", "jobleb"),
        ("run columns=[sdrr] seeds=[0,1]", "sdrr"),
        ("run tracking.tags=3", "tracking.tags"),
        ("run experiment=absent.yaml", "Cannot read"),
        ("run -m model.mu=interval(0,1)", "fpcg tune"),
        ("tune model=none", "no search space"),
        ("tune model=nlms tune.objectives=test/f1", "validation metrics only"),
        ("tune model=nlms tune.trials=0", "tune.trials"),
        ("tune model=nlms protocol=kfold", "search of its own"),
        ("compare", "fpcg run"),
        ("compare absent", "match 'absent'"),
        ("compare --filter tags.=", "run store"),
    ],
)
def test_a_mistake_gets_one_short_line(project, arguments, message):
    project.store.experiment_id("fpcg")
    (line,) = project.fpcg(*arguments.split(), code=1).splitlines()
    assert message in line
    assert len(line) < 400


def test_a_grid_is_the_product_of_its_axes():
    points = expand_grid(["model=lms,nlms", "seed=range(3)", "data.week=[30,40]"])
    assert len(points) == 6
    assert points[-1] == (["model=nlms", "seed=2", "data.week=[30,40]"], ["model=nlms", "seed=2"])


def test_a_users_conf_folder_adds_configs(project):
    Path("conf/model").mkdir(parents=True)
    Path("conf/model/short.yaml").write_text("use: nlms\ntaps: 20\n")
    assert "taps: 20" in project.fpcg("run", "model=short", "--cfg")


def test_a_folder_name_needs_no_quotes():
    assert Composer().compose(["data=recorded", "data.root=měření 1/a,b"]).data["root"] == "měření 1/a,b"
