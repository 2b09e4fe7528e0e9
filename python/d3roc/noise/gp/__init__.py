"""Gaussian processes, fitted here and evaluated by the core."""
