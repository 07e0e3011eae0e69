"""The error that inference raises."""


class InfeasibleError(ValueError):
    """No path, or no assignment, has a nonzero probability."""

    __module__ = "gpumaxconv"
