"""The layers behave as the modules of torch.nn do."""

import copy
import pickle

import pytest
import torch
from torch import nn
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.nn.utils import parametrize

from tests.oracles import filters, holes, randn
from torchcsc import Deblur, MaskedCSC, UnrolledCSC, gaussian_psf

EVERYTHING = ("dictionary", "lam", "alpha", "rho")
MODES = ("unroll", "checkpoint", "implicit")
pytestmark = pytest.mark.filterwarnings("ignore::torchcsc.ConvergenceWarning")


def trainable(seed=1, **options):
    scales = [filters(2, 2, 3, 3, seed=seed).float(), filters(2, 2, 4, 5, seed=seed).float()]
    defaults = {"alpha": [0, 1, 1, 2], "rho": 1.0, "iterations": 4, "learn": EVERYTHING}
    return MaskedCSC(scales, **defaults | options)


@pytest.fixture
def signal():
    return randn(2, 2, 9, 8).float()


@pytest.mark.parametrize("rate", [1e-2, 1e9, -1e9])
def test_parameters_stay_valid_under_any_step(signal, rate):
    layer = trainable(unit_norm=True)
    before = layer(signal)
    before.square().sum().backward()
    with torch.no_grad():
        for parameter in layer.parameters():
            assert parameter.grad.any()
            parameter -= rate * parameter.grad
    assert layer.lam > 0
    assert layer.rho > 0
    assert layer.alpha[0] == 0
    assert (layer.alpha[1:] > 0).all()
    assert parametrize.is_parametrized(layer, "dictionary")
    torch.testing.assert_close(layer.dictionary.flatten(1).norm(dim=1), torch.ones(4))
    assert (layer.dictionary[:2] != 0).sum() == 2 * 2 * 9  # small filters stay small
    after = layer(signal)
    assert after.isfinite().all()
    assert not torch.allclose(after, before)


def test_only_what_is_learned_is_a_parameter_and_the_callers_tensor_is_left_alone():
    dictionary = torch.ones(2, 1, 3, 3)
    assert not list(MaskedCSC(dictionary).parameters())
    for name in EVERYTHING:
        layer = MaskedCSC(dictionary, learn=[name])
        assert [name in key for key, _ in layer.named_parameters()] == [True]
        layer.dictionary.data.zero_()
    assert dictionary.all()


def test_weights_can_be_assigned(signal):
    layer = trainable()
    layer.lam, layer.alpha, layer.rho = 0.3, [1, 2, 3, 4], None
    assert torch.equal(layer(signal), trainable(lam=0.3, alpha=[1, 2, 3, 4], rho=None)(signal))


def test_a_state_dict_carries_everything_into_a_frozen_layer(signal):
    source, target = trainable(), trainable(seed=9, lam=1.0, learn=())
    source(signal).sum().backward()
    torch.optim.Adam(source.parameters(), 0.1).step()
    target(signal)
    target.load_state_dict(source.state_dict())
    torch.testing.assert_close(target(signal), source(signal))


def test_a_state_dict_from_a_newer_release_is_refused():
    state = trainable().state_dict()
    state._metadata[""]["version"] = 2
    with pytest.raises(ValueError, match="format version 2"):
        trainable().load_state_dict(state)


@pytest.mark.parametrize("unit_norm", [False, True])
@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_copies_are_equal_and_independent(signal, unit_norm, duplicate):
    layer = trainable(unit_norm=unit_norm)
    expected = layer(signal)
    twin = duplicate(layer)
    assert torch.equal(twin(signal), expected)
    assert twin.state_dict().keys() == layer.state_dict().keys()
    for parameter in twin.parameters():
        parameter.data.add_(1)
    assert torch.equal(layer(signal), expected)


def test_double_and_a_change_of_size(signal):
    layer = trainable()
    expected = layer(signal)
    layer(signal[..., :5])
    torch.testing.assert_close(layer.double()(signal.double()).float(), expected)


def test_it_trains_where_a_convolution_was():
    model = nn.Sequential(
        MaskedCSC(in_channels=3, out_channels=8, kernel_size=3, iterations=3),
        nn.ReLU(inplace=True),
        nn.Conv2d(8, 1, 1),
    )
    optimiser, losses = torch.optim.Adam(model.parameters(), 0.03), []
    for _ in range(60):
        x = torch.randn(4, 3, 8, 8)
        losses.append(nn.functional.mse_loss(model(x), x[:, :1].abs()))
        optimiser.zero_grad()
        losses[-1].backward()
        optimiser.step()
    assert losses[-1] < 0.3 * losses[0]


def test_many_channels_use_direct_convolution():
    layer = MaskedCSC(in_channels=64, out_channels=64, kernel_size=3, lam=0.01, iterations=30)
    x = torch.randn(1, 64, 6, 6)
    solution = layer.solve(x)
    assert solution.backend == "conv"
    assert (solution.reconstruct() - x).norm() < 0.1 * x.norm()


@pytest.mark.parametrize("backward", MODES)
@pytest.mark.parametrize("options", [{}, {"rho": None, "tol": 1e-3}])
def test_unbatched_and_empty_input(signal, backward, options):
    layer = trainable(backward=backward, **options)
    torch.testing.assert_close(layer(signal[0], holes(9, 8)), layer(signal, holes(9, 8))[0])
    empty = layer(signal[:0], holes(9, 8))
    assert empty.shape == (0, 4, 9, 8)
    empty.sum().backward()
    assert not layer.dictionary.grad.any()
    with torch.no_grad():
        assert layer.solve(signal[:0]).components().shape == (0, 4, 2, 9, 8)


def test_memory_layout_and_inference_mode_change_nothing(signal):
    layer = trainable()
    expected = layer(signal).detach()
    for view in (signal.mT.contiguous().mT, signal.contiguous(memory_format=torch.channels_last)):
        with torch.inference_mode():
            torch.testing.assert_close(layer(view), expected)
    torch.testing.assert_close(layer.to(memory_format=torch.channels_last)(signal), expected)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
@pytest.mark.parametrize("backward", MODES)
def test_half_precision_is_solved_in_float32(signal, dtype, backward):
    layer, narrow = trainable(rho=None, backward=backward), signal.to(dtype)
    expected = layer(narrow.float())
    assert torch.equal(layer(narrow), expected.to(dtype))
    with torch.autocast("cpu", dtype):
        codes = layer(narrow.float())
    assert torch.equal(codes, expected)
    codes.sum().backward()
    assert layer.dictionary.grad.isfinite().all()
    torch.testing.assert_close(layer.to(dtype)(narrow).float(), expected, atol=0.1, rtol=0.1)


@pytest.mark.parametrize("backward", [*MODES, "inductor"])
@pytest.mark.slow
def test_compile_in_one_graph(signal, backward):
    if backward == "inductor":  # Generating code is slow, so this case is as small as can be.
        layer = MaskedCSC(filters(2, 1, 3, 3).float(), rho=1.0, iterations=2, learn=["dictionary"])
        compiled, signal, mask = torch.compile(layer, fullgraph=True), signal[:, :1], None
    else:
        layer, mask = trainable(iterations=2, rho=None, backward=backward), holes(2, 1, 9, 8)
        compiled = torch.compile(layer, fullgraph=True, backend="aot_eager")
    results = []
    for run in (layer, compiled):
        codes = run(signal, mask)
        results.append((codes, torch.autograd.grad(codes.square().sum(), list(layer.parameters()))))
    torch.testing.assert_close(results[1], results[0], atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize("strict", [False, True])
@pytest.mark.slow
def test_export(signal, strict):
    layer = trainable(iterations=2, rho=None)
    program = torch.export.export(layer, (signal,), strict=strict).module()
    torch.testing.assert_close(program(signal.flip(2)), layer(signal.flip(2)))


def test_per_sample_gradients_with_torch_func(signal):
    layer = trainable(learn=())
    mapped = torch.func.vmap(torch.func.grad(lambda x: layer(x).square().sum()))(signal)
    (expected,) = torch.autograd.grad(layer(signal.requires_grad_()).square().sum(), signal)
    torch.testing.assert_close(mapped, expected, atol=1e-4, rtol=1e-4)


def models(device):
    """Every path that a GPU would take."""
    dictionary = torch.ones(4, 3, 3, 3, device=device)
    for backward in MODES:
        yield MaskedCSC(dictionary, iterations=3, learn=EVERYTHING, backward=backward), 3
    yield MaskedCSC(dictionary[:, :1], iterations=2, learn=EVERYTHING, method="ams"), 1
    yield MaskedCSC(in_channels=8, out_channels=4, kernel_size=3, iterations=2, device=device), 8
    yield UnrolledCSC(dictionary, stages=2, dictionary_mode="shared"), 3


@pytest.mark.slow
def test_forward_and_backward_on_the_meta_device():
    # Meta tensors have no values, so reading one on the host, or mixing in a CPU tensor, fails.
    deblur = Deblur(gaussian_psf(1.0), noise=0.01).to("meta").requires_grad_()
    for model, channels in [*models("meta"), (deblur, 3)]:
        x = torch.empty(2, channels, 12, 10, device="meta", requires_grad=True)
        model(x, torch.empty(2, 1, 12, 10, device="meta")).sum().backward()
        assert x.grad.shape == x.shape
        assert all(p.grad.is_meta for p in model.parameters())


def test_no_tensor_is_made_on_the_default_device():
    deblur = Deblur(gaussian_psf(1.0))
    for model, channels in [*models("cpu"), (deblur, 3)]:
        x, mask = torch.rand(2, channels, 12, 10, requires_grad=True), holes(2, 1, 12, 10)
        expected = model(x, mask)
        with torch.device("meta"):
            result = model(x, mask)
            result.sum().backward()
        assert torch.equal(result, expected)


def leaf_gradients(loss):
    """A backward pass node by node, since autograd's own engine asks for the CUDA driver."""
    pending, found = {loss.grad_fn: {0: torch.ones_like(loss)}}, []
    while pending:
        node = max(
            pending, key=lambda node: -1 if hasattr(node, "variable") else node._sequence_nr()
        )
        given = pending.pop(node)
        if hasattr(node, "variable"):
            found.append((node.variable, given[0]))
            continue
        with torch.no_grad():
            grads = getattr(node, "apply", node)(
                *(given.get(slot) for slot in range(len(node._input_metadata)))
            )
        grads = grads if isinstance(grads, tuple) else (grads,)
        if hasattr(node, "apply"):  # It also answers for its arguments that are no tensors.
            grads = grads[: len(node.next_functions)]
        for grad, (parent, slot) in zip(grads, node.next_functions, strict=True):
            if parent is not None and grad is not None:
                grad = grad.sum_to_size(parent._input_metadata[slot].shape)
                slots = pending.setdefault(parent, {})
                slots[slot] = slots[slot] + grad if slot in slots else grad
    return found


@pytest.mark.slow
@pytest.mark.skipif(torch.__version__ < "2.14", reason="torch 2.9 aborts without a CUDA driver")
def test_forward_and_backward_with_fake_cuda_tensors():
    with FakeTensorMode():
        for model, channels in models("cuda"):
            x = torch.empty(2, channels, 12, 10, device="cuda", requires_grad=True)
            codes = model(x, torch.empty(2, 1, 12, 10, device="cuda"))
            assert (codes.device.type, codes.shape) == ("cuda", (2, 4, 12, 10))
            if getattr(model, "backward", "unroll") == "unroll":  # The others call the engine.
                found = leaf_gradients(codes.sum())
                assert len(found) == 1 + len(list(model.parameters()))
                assert all(g.device == p.device and g.shape == p.shape for p, g in found)


@pytest.mark.parametrize("device", ["cuda", "mps"])
def test_an_accelerator_agrees_with_the_cpu(device):
    if not getattr(torch, device).is_available():
        pytest.skip(f"no {device} device")
    deblurs = [(Deblur(gaussian_psf(1.0), model=name), 3) for name in ("auto", "photons", "admm")]
    for model, channels in [*models("cpu"), *deblurs]:
        results = []
        for place in ("cpu", device):
            x = randn(2, channels, 12, 10).float().to(place).requires_grad_()
            output = model.to(place)(x, holes(2, 1, 12, 10).float().to(place))
            results.append((output.cpu(), torch.autograd.grad(output.square().sum(), x)[0].cpu()))
        torch.testing.assert_close(results[1], results[0], atol=2e-2, rtol=2e-2)
