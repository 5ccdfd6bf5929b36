"""Terms with parameters train, move and are stored, however they are written."""

import copy
import pickle
from functools import partial

import pytest
import torch
from torch import nn

from tests.oracles import filters, randn
from torchcsc import MaskedCSC, UnrolledCSC, save_model, soft_threshold
from torchcsc.terms import ElasticNet, Fidelity, GradientPenalty, JointSparsity, Penalty

DICTIONARY, SIGNAL = filters(4, 1, 3, 3), randn(2, 1, 6, 5)


def number(value=0.5):
    return nn.Parameter(torch.tensor(value, dtype=torch.float64))


class Ridge(Penalty):
    """The elastic net, as a plain object."""

    per_map = True

    def __init__(self, mu):
        super().__init__()
        self.mu = mu

    def prox(self, point, step, sparsity, last):
        return soft_threshold(point, step * sparsity) / (1 + step * self.mu)


class ModuleRidge(Ridge, nn.Module):
    pass


class ModuleFirst(nn.Module, Penalty):
    per_map, prox = True, Ridge.prox

    def __init__(self, mu):
        super().__init__()
        self.mu = mu


class Huber(Fidelity):
    def __init__(self, width):
        super().__init__()
        self.width = width

    def prox(self, point, step, signal):
        return point - step * ((point - signal) / (1 + step)).clamp(-self.width, self.width)


class ModuleHuber(Huber, nn.Module):
    pass


TERMS = [
    *(("penalty", kind) for kind in (ElasticNet, Ridge, ModuleRidge, ModuleFirst)),
    ("penalty", partial(JointSparsity, groups=2)),
    ("penalty", GradientPenalty),
    ("fidelity", Huber),
    ("fidelity", ModuleHuber),
]
MODELS = {
    "unroll": partial(MaskedCSC, iterations=4),
    "checkpoint": partial(MaskedCSC, iterations=4, backward="checkpoint"),
    "implicit": partial(MaskedCSC, rho=1, iterations=3000, tol=1e-9, backward="implicit"),
    "unrolled": partial(UnrolledCSC, stages=3),
    "ista": partial(UnrolledCSC, stages=3, method="ista"),
}
each_term = pytest.mark.parametrize(("name", "kind"), TERMS)


@pytest.mark.slow
@each_term
@pytest.mark.parametrize("model", MODELS)
def test_the_gradient_of_a_terms_parameter_matches_finite_differences(name, kind, model):
    def loss(parameter):
        layer = MODELS[model](DICTIONARY, 0.8, padding=0, **{name: kind(parameter)})
        assert any(x is parameter for x in layer.parameters())
        return layer.solve(2 * SIGNAL[:1]).reconstruct().square().sum()

    (found,) = torch.autograd.grad(loss(parameter := number()), parameter)
    with torch.no_grad():
        expected = (loss(number(0.5 + 1e-4)) - loss(number(0.5 - 1e-4))) / 2e-4
    assert expected.abs() > 1e-3
    torch.testing.assert_close(found, expected, rtol=2e-3, atol=0)


@each_term
def test_terms_move_and_are_stored(name, kind):
    layer, blank, assigned = (
        MaskedCSC(DICTIONARY, 0.2, iterations=5, **{name: kind(number(x))}) for x in (0.5, 2.0, 3.0)
    )
    expected = layer(SIGNAL)
    assert not torch.allclose(blank(SIGNAL), expected)
    replaced = torch.func.functional_call(blank, dict(layer.named_parameters()), SIGNAL)
    torch.testing.assert_close(replaced, expected)
    blank.load_state_dict(layer.state_dict())
    assigned.load_state_dict(layer.state_dict(), assign=True)
    for other in (blank, assigned, pickle.loads(pickle.dumps(layer)), copy.deepcopy(layer)):
        torch.testing.assert_close(other(SIGNAL), expected)
    assert [x.dtype for x in blank.float().parameters()] == [torch.float32]
    torch.testing.assert_close(blank(SIGNAL.float()), expected.float())


@pytest.mark.parametrize("kind", [Ridge, ModuleRidge, ModuleFirst])
def test_a_term_of_ones_own_is_used_and_can_be_replaced(kind):
    solve = partial(MaskedCSC, DICTIONARY, 0.2, iterations=5)
    layer = solve(penalty=kind(number()))
    torch.testing.assert_close(layer(SIGNAL), solve(penalty=ElasticNet(0.5))(SIGNAL))
    layer.penalty = None
    assert not list(layer.parameters())
    torch.testing.assert_close(layer(SIGNAL), solve()(SIGNAL))


def test_a_state_dict_from_before_terms_were_stored_loads():
    layer = MaskedCSC(DICTIONARY, penalty=ElasticNet(number()))
    layer.load_state_dict(MaskedCSC(2 * DICTIONARY).state_dict())
    assert layer.penalty.mu == 0.5
    assert layer.dictionary.equal(2 * DICTIONARY)


def test_a_file_refuses_a_term_that_it_would_lose(tmp_path):
    for model in MaskedCSC, UnrolledCSC:
        with pytest.raises(ValueError, match="own penalty; store its state_dict"):
            save_model(model(DICTIONARY, penalty=ElasticNet(0.1)), tmp_path / "model")


@pytest.mark.slow
@pytest.mark.parametrize("kind", [list, torch.tensor])
def test_a_weight_for_each_filter(kind):
    each, chosen = (
        MaskedCSC(DICTIONARY, 0.2, penalty=x, iterations=3000, tol=1e-8).solve(SIGNAL).objective
        for x in (GradientPenalty(kind([0, 0.25, 0, 0.25])), GradientPenalty(0.25, [1, 3]))
    )
    torch.testing.assert_close(each, chosen, rtol=1e-5, atol=0)
    with pytest.raises(ValueError, match="one for each of 4 filters"):
        MaskedCSC(DICTIONARY, penalty=ElasticNet(kind([0.1, 0.2])))(SIGNAL)
