"""How far the true noise may be from the fitted model."""

from d3roc.bound.divergence import knn_divergence
from d3roc.bound.methods import kl_bound

__all__ = ["kl_bound", "knn_divergence"]
