"""The library's one kind of warning."""


class FitWarning(UserWarning):
    """The model may not be what was asked for, or some samples were left out."""
