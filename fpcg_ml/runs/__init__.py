"""From a command line to tracked runs: config, plan, launch, sweep, search, comparison and evaluation."""
