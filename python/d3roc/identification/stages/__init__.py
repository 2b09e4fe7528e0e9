"""The stages of a fit. Each starts from the last one's optimum."""
