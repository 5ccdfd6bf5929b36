"""Stopping, warm starts, history and progress."""

import pytest
import torch

from tests.oracles import filters, holes, randn
from torchcsc import MaskedCSC

DTYPES = [torch.float32, torch.float64]


def unequal_batch(dtype):
    scale = torch.tensor([1, 0.1, 8, 0], dtype=dtype).view(4, 1, 1, 1)
    return randn(4, 1, 20, 18, dtype=dtype) * scale


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("rho", [None, 1.0])
@pytest.mark.parametrize("backward", [None, "unroll", "checkpoint"])
def test_each_sample_stops_on_its_own(dtype, rho, backward):
    signal = unequal_batch(dtype).requires_grad_(backward is not None)
    layer = MaskedCSC(
        filters(4, 1, 4, 4, dtype=dtype),
        0.1,
        rho=rho,
        iterations=120,
        tol=1e-2,
        backward=backward or "unroll",
    )
    together = layer.solve(signal)
    assert len(together.iterations.unique()) >= 3
    for index, sample in enumerate(signal):
        alone = layer.solve(sample)
        assert alone.iterations == together.iterations[index]
        torch.testing.assert_close(alone.codes, together.codes[index], atol=1e-4, rtol=0)
        torch.testing.assert_close(alone.objective, together.objective[index])


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("options", [{}, {"rho": 0.7}, {"method": "ams"}])
def test_a_warm_start_goes_on_exactly_and_leaves_the_earlier_solution_alone(dtype, options):
    dictionary, signal = filters(4, 1, 4, 4, dtype=dtype), randn(2, 1, 20, 18, dtype=dtype)
    mask = holes(2, 1, 20, 18)
    short = MaskedCSC(dictionary, iterations=8, **options)
    first = short.solve(signal, mask)
    before = first.codes.clone()
    second = short.solve(signal, mask, warm_start=first)
    whole = MaskedCSC(dictionary, iterations=16, **options).solve(signal, mask)
    torch.testing.assert_close(second.codes, whole.codes, atol=2e-5, rtol=0)
    assert torch.equal(first.codes, before)


def test_a_warm_start_helps_at_a_nearby_lam():
    dictionary, signal = filters(4, 1, 4, 4), randn(1, 1, 20, 18)
    earlier = MaskedCSC(dictionary, 0.22, iterations=200).solve(signal)
    layer = MaskedCSC(dictionary, 0.2, iterations=500, tol=1e-3)
    assert layer.solve(signal, warm_start=earlier).iterations < 0.6 * layer.solve(signal).iterations


@pytest.mark.parametrize("dtype", DTYPES)
def test_history_holds_what_shorter_solves_return(dtype):
    dictionary, signal = filters(4, 1, 4, 4, dtype=dtype), randn(2, 1, 20, 18, dtype=dtype)
    history = MaskedCSC(dictionary, 0.2, iterations=60).solve(signal, history=True).history
    for count in (1, 7, 60):
        solution = MaskedCSC(dictionary, 0.2, iterations=count).solve(signal)
        assert solution.history is None
        torch.testing.assert_close(history.objective[count - 1], solution.objective)
    for residual in (history.primal_residual, history.dual_residual):
        assert (residual[-1] < residual[0] / 30).all()


def test_the_callback_sees_each_iteration_once_even_when_checkpointing_replays_it():
    seen = []
    layer = MaskedCSC(filters(2, 1, 3), iterations=10, backward="checkpoint", learn=["lam"])
    layer.solve(randn(1, 1, 12), callback=seen.append).codes.sum().backward()
    assert seen == list(range(1, 11))


@pytest.mark.parametrize(("backend", "stride"), [("auto", 1), ("auto", 2), ("fft", 1)])
@pytest.mark.parametrize("recording", [False, True])
def test_a_change_of_rho_does_not_throw_the_iteration_off(backend, stride, recording):
    """At a tiny λ the automatic ρ falls again and again, and a warm start puts it back."""
    signal = randn(1, 1, 20, 18, dtype=torch.float32).requires_grad_(recording)
    dictionary, weights = filters(12, 1, 4, 4, dtype=torch.float32), torch.rand(20, 18)
    layer = MaskedCSC(dictionary, 1e-5, backend=backend, stride=stride)
    first = layer.solve(signal, weights, history=True)
    second = layer.solve(signal, weights, first, history=True)
    objective = torch.cat([first.history.objective, second.history.objective])[24:, 0]
    assert (objective < 2 * objective.cummin(0).values).all()
