"""Fit the boat's noise and bound in Python, and save them for boat.cpp.

python fit.py boat.d3roc
"""

import sys

import numpy as np

import d3roc

# Stands in for logs: the faster the boat, the more its speed varies.
rng = np.random.default_rng(0)
states = rng.uniform([-6, -3], [6, 3], (5000, 2))
residuals = rng.standard_t(8, (5000, 2)) * (0.005 + np.outer(np.abs(states[:, 1]), [0, 0.01]))
data = d3roc.NoiseData(states, residuals)

noise = d3roc.fit_noise(data, inputs=[1])
noise.save(sys.argv[1], bound=d3roc.kl_bound(data, noise, horizon=20))
