"""`fpcg tune`: search a method's settings."""

from fpcg_ml.cli.run import answered_without_running, config_parser

_DESCRIPTION = """Search a method's settings with Optuna on validation data, and test the winner once.
The same command resumes a search that was stopped."""
_EXAMPLES = """examples:
  fpcg tune model=rls
  fpcg tune model=lms,nlms,rls,ftf tune.trials=200 tune.workers=2
  fpcg tune detector=peaks 'tune.objectives=[fhr_mae,coverage]'"""


def main(argv: list[str]) -> int:
    arguments = config_parser("fpcg tune", _DESCRIPTION, _EXAMPLES).parse_intermixed_args(argv)
    if answered_without_running(arguments):
        return 0

    from fpcg_ml.runs.commands import tune

    outcome = tune(arguments.overrides, arguments.config_dir)
    print(f"{outcome.report}\nTracked as run {outcome.run_id}. To see it and its plots: fpcg ui")
    return 0
