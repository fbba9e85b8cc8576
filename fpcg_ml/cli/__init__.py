"""The fpcg command, one subcommand a module."""
