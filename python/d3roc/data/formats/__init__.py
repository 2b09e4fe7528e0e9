"""A file for each format of log."""

from d3roc.data.formats.detect import open_table

__all__ = ["open_table"]
