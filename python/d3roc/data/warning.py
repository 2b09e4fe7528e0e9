"""The category of all warnings about logs."""


class LogWarning(UserWarning):
    """A warning of something in a log that would mislead a fit, such as outliers or a delay."""
