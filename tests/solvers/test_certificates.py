"""``tol``, ``converged`` and the duality gap, against the optimum of a dense solver."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize

from tests.oracles import dense_dictionary, filters, holes, randn
from torchcsc import MaskedCSC, gaussian_psf
from torchcsc.physics import Downsample, MaskedFourier
from torchcsc.terms import ElasticNet

SIZE, DICTIONARY = (6, 6), filters(3, 1, 3, 3)
MATRIX = dense_dictionary(DICTIONARY, SIZE)


def dense_optimum(matrix, signal, weights, nonnegative):
    """The lasso as a smooth problem in the positive and the negative parts, by L-BFGS-B."""
    columns = np.c_[matrix] if nonnegative else np.c_[matrix, -matrix]
    costs, signal = np.resize(weights, columns.shape[1]), signal.numpy()

    def objective(x):
        residual = columns @ x - signal
        return residual @ residual / 2 + costs @ x, columns.T @ residual + costs

    options = {"ftol": 1e-15, "gtol": 1e-10, "maxiter": 5000}
    bounds = [(0, None)] * len(costs)
    return minimize(objective, 0 * costs, jac=True, bounds=bounds, options=options).fun


@pytest.mark.slow
@settings(max_examples=25)
@given(
    seed=st.integers(0, 99),
    lam=st.sampled_from([0.02, 0.3, 9.0]),
    method=st.sampled_from(["md", "fista"]),
    measured=st.sampled_from(["masked", "blurred", "operator"]),
    nonnegative=st.booleans(),
)
def test_the_gap_bounds_the_distance_to_the_optimum(seed, lam, method, measured, nonnegative):
    signal, options, forward = randn(1, 1, *SIZE, seed=seed), {}, torch.eye(36).double()
    if measured == "blurred":
        options["psf"] = psf = filters(3, 3, seed=seed).abs()
        forward = dense_dictionary(psf[None, None], SIZE)
    if measured == "operator":
        forward, signal = randn(20, 36, seed=seed) / 6, randn(1, 20, seed=seed + 1)
        options["operator"] = SimpleNamespace(
            A=lambda x: x.flatten(1) @ forward.T, A_adjoint=lambda y: (y @ forward).view(1, 1, 6, 6)
        )
    mask, alpha = holes(*signal.shape) * (1 + signal.sin() / 2), torch.tensor([0.5, 1, 2])
    problem = mask.view(-1, 1) * forward @ MATRIX, (mask * signal).flatten()
    optimum = dense_optimum(*problem, (lam * alpha.double()).repeat_interleave(36), nonnegative)
    for count in (1, 10, 60):
        layer = MaskedCSC(
            DICTIONARY, lam, alpha, None, count, padding=0, method=method, nonnegative=nonnegative
        )
        solution = layer.solve(signal, mask, **options)
        assert solution.objective - optimum - 1e-9 <= solution.gap <= solution.objective + 1e-9


@pytest.mark.parametrize(
    ("options", "call"),
    [
        ({}, {}),
        ({"method": "fista"}, {}),
        ({"method": "ams", "stride": 2}, {}),
        ({"nonnegative": True}, {"psf": gaussian_psf(0.6)}),
        ({}, {"operator": Downsample(2, gaussian_psf(0.6))}),
        ({}, {"operator": MaskedFourier(holes(6))}),
    ],
)
def test_the_gap_closes_at_the_optimum(options, call):
    signal = randn(2, 1, *SIZE)
    if isinstance(call.get("operator"), MaskedFourier):
        signal = call["operator"].A(signal)
    solution = MaskedCSC(DICTIONARY, 0.3, iterations=5000, tol=1e-7, **options).solve(
        signal, **call
    )
    assert solution.converged.all()
    assert (solution.gap < 1e-4 * solution.objective).all()


@pytest.mark.parametrize(
    "options", [{"alpha": [0, 1, 1]}, {"lam": 0}, {"fidelity": "l1"}, {"penalty": ElasticNet(1)}]
)
def test_the_gap_is_infinite_where_there_is_no_bound(options):
    assert MaskedCSC(DICTIONARY, iterations=3, **options).solve(randn(1, *SIZE)).gap == torch.inf


def test_converged_is_false_for_a_sample_that_ran_out_of_iterations():
    signal = torch.cat([randn(1, 1, *SIZE), torch.zeros(1, 1, *SIZE)])
    assert MaskedCSC(DICTIONARY, iterations=3, tol=1e-6).solve(signal).converged.tolist() == [0, 1]
    assert not MaskedCSC(DICTIONARY, iterations=3).solve(signal).converged.any()


@pytest.mark.parametrize("lam", [1e-4, 1e-3, 1e-2, 0.1])
@pytest.mark.parametrize("options", [{}, {"rho": 0.01, "relaxation": 1.8}], ids=str)
def test_a_tol_means_the_same_at_every_lam(lam, options):
    """The planted codes fit exactly, so their cost bounds the optimum from above."""
    layer = MaskedCSC(filters(4, 1, 8, 8), lam, iterations=3000, tol=1e-3, padding=0, **options)
    planted = randn(1, 4, 32, 32, seed=4) * (randn(1, 4, 32, 32, seed=5).abs() > 3)
    solution = layer.solve(layer.synthesis(32).A(planted))
    assert solution.converged
    assert solution.objective < 1.001 * lam * planted.abs().sum()
    assert solution.codes.count_nonzero() < 10 * planted.count_nonzero()
