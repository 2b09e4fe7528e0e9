"""From bytes to named columns, with a file for each format of log."""

from d3roc.data.formats.detect import open_log

__all__ = ["open_log"]
