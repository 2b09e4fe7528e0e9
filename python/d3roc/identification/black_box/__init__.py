"""`identify` for a `BlackBox`: a subspace fit, which the prediction-error method then refines."""
