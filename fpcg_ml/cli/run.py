"""`fpcg run`: fit, evaluate and track."""

import argparse
from pathlib import Path

_EXAMPLES = """examples:
  fpcg run model=nlms data=synthetic_pcg seed=0 trainer.max_epochs=1
  fpcg run model=nlms model.mu=0.2 data=recorded data.root=DIR protocol=kfold
  fpcg run -m model=lms,nlms,rls seed=0,1,2 hydra/launcher=joblib
  fpcg run experiment=demo"""


def config_parser(prog: str, description: str | None, examples: str) -> argparse.ArgumentParser:
    """The options of a command that takes Hydra overrides."""
    parser = argparse.ArgumentParser(
        prog, description=description, epilog=examples, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("overrides", nargs="*", metavar="KEY=VALUE", help="a config of a group, or a setting")
    parser.add_argument("-cd", "--config-dir", type=Path, metavar="DIR", help="more configs, besides ./conf")
    parser.add_argument("--cfg", nargs="?", const="job", metavar="job", help="print the config, and stop")
    parser.add_argument(
        "--list", action="store_true", help="print the shipped configs of each group, and stop"
    )
    return parser


def answered_without_running(arguments: argparse.Namespace) -> bool:
    """Print what --list or --cfg ask for, if they do."""
    if arguments.list:
        from fpcg_ml.catalog import CONF_DIR, config_names

        for group in sorted(path.name for path in CONF_DIR.iterdir() if config_names(path.name)):
            print(f"{group}: {', '.join(config_names(group))}")
    elif arguments.cfg:
        from fpcg_ml.runs.commands import show_config

        swallowed = [arguments.cfg] if "=" in arguments.cfg else []
        print(show_config([*swallowed, *arguments.overrides], arguments.config_dir), end="")
    return bool(arguments.list or arguments.cfg)


def main(argv: list[str]) -> int:
    parser = config_parser("fpcg run", "Fit a method, evaluate it, and track the run in MLflow.", _EXAMPLES)
    parser.add_argument("-m", "--multirun", action="store_true", help="sweep over comma-separated values")
    arguments = parser.parse_intermixed_args(argv)
    if answered_without_running(arguments):
        return 0

    from fpcg_ml.runs.commands import run

    outcome = run(arguments.overrides, arguments.multirun, arguments.config_dir)
    print(f"{outcome.report}\nTracked as run {outcome.run_id}. To see it and its plots: fpcg ui")
    return 0
