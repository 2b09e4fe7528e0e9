"""The category of all warnings about logs."""


class LogWarning(UserWarning):
    """Something in a log that makes its noise doubtful: glitches, a delay, a unit or a cut."""
