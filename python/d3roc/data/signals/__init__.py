"""From a log's columns to rows one step apart: numbers, clocks, order and resampling."""

from d3roc.data.signals.samples import DENSE, Signal, make_signals, slowest

__all__ = ["DENSE", "Signal", "make_signals", "slowest"]
