"""Adapters that keep the names, the pickles and the behaviour of earlier releases working."""
