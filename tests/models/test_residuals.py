import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import d3roc
from oracles import noise_with_memory


def mapped(g):
    return d3roc.CallbackModel(
        lambda x, u: x, len(g), 1, noise_map=lambda x, u: g, noise_size=g.shape[1]
    )


@given(st.integers(0, 10**6), st.integers(1, 6), st.integers(0, 3), st.integers(0, 2))
def test_a_residual_is_the_pseudo_inverses(seed, columns, more_rows, missing_rank):
    rng, n = np.random.default_rng(seed), columns + more_rows
    rank = max(columns - missing_rank, 1)
    g = rng.normal(size=(n, rank)) @ rng.normal(size=(rank, columns))
    error = rng.normal(size=n)
    found = mapped(g).residual(np.zeros(n), [0], error)
    assert found == pytest.approx(np.linalg.pinv(g, rcond=1e-13) @ error, rel=1e-7, abs=1e-9)


def test_a_controller_sees_the_residuals_of_the_logs_where_the_map_lacks_rank():
    model = mapped(np.array([[1.0, 2.0], [0.5, 1.0]]))
    # With κ = ρ the filter has no transient to speak of: b is a fixed multiple of the last w.
    noise = noise_with_memory([1, 1], [0.1, 0.1], [0.1, 0.1])
    problem = d3roc.Problem(model, d3roc.QuadraticCost([1, 1], [1]), noise, horizon=2)
    controller = d3roc.Controller(problem, kl_bound=0)
    controller.step([0, 0])
    assert controller.step([1, 0.5]).disturbance[0] == pytest.approx([0.1 * 0.2, 0.1 * 0.4])


def test_a_difference_takes_the_nearest_form():
    model = d3roc.CallbackModel(lambda x, u: x, 5, 1, angles=[0], quaternions=[[1, 2, 3, 4]])
    found = model.difference([3, -0.6, -0.8, 0, 0], [-3, 1, 0, 0, 0])
    assert found == pytest.approx([6 - 2 * np.pi, -0.4, 0.8, 0, 0])
