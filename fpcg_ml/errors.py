"""The errors that a user can act on."""


class FpcgError(ValueError):
    """Bad input or configuration. The message names the cause and the fix; the CLI prints it alone."""


class DivergenceError(FpcgError):
    """An adaptive filter's output grew without bound."""
