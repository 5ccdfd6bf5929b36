"""The collapsed iteration gives the iterates of the published one, and of SPORCO."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.oracles import filters, holes, literal_md, pad, randn
from torchcsc import MaskedCSC

cbpdn = pytest.importorskip("sporco.admm.cbpdn")


@st.composite
def problems(draw):
    ndim = draw(st.integers(1, 3))
    sizes = st.tuples(*[st.integers(1, (24, 11, 5)[ndim - 1])] * ndim)
    channels, seed = draw(st.sampled_from([1, 1, 2, 3, 6])), draw(st.integers(0, 99))
    kernels = draw(st.lists(sizes, min_size=1, max_size=3))
    scales = [filters(1 + i % 2, channels, *k, seed=seed + i) for i, k in enumerate(kernels)]
    signal = randn(draw(st.integers(1, 3)), channels, *draw(sizes), seed=seed + 5)
    mask = randn(*signal.shape, seed=seed + 6).abs() + 0.1
    init = draw(st.sampled_from(["zeros", "zero_pad", "symmetric"]))
    if init != "symmetric":
        mask = mask * holes(*signal.shape, seed=seed + 7)
    return scales, signal, mask, init, draw(st.integers(0, (30, 12, 3)[ndim - 1]))


@pytest.mark.slow
@settings(max_examples=120)
@given(problems(), st.sampled_from([1.0, 1.8, 0.6]), st.sampled_from([0.3, 2.0]), st.booleans())
def test_same_iterates_as_the_literal_form(problem, relaxation, rho, recording):
    scales, signal, mask, init, width = problem
    alpha = torch.linspace(0, 2, sum(map(len, scales)), dtype=torch.float64).flip(0)
    padded = pad(signal * (mask > 0), width)
    start = {"zeros": 0 * padded, "zero_pad": padded, "symmetric": pad(signal, width, "symmetric")}
    expected = literal_md(
        scales, padded, pad(mask, width), start[init], 0.1 * alpha.numpy(), rho, 7, relaxation
    )
    layer = MaskedCSC(scales, 0.1, alpha, rho, 7, init=init, padding=width, relaxation=relaxation)
    exact = layer.solve(signal.clone().requires_grad_(recording), mask)
    torch.testing.assert_close(exact.codes, expected, atol=1e-10, rtol=0)
    single = layer.float().solve(signal.float(), mask)  # the kernel, wherever it applies
    torch.testing.assert_close(single.codes, expected.float(), atol=2e-4, rtol=0)


def sporco_layout(x):
    return np.ascontiguousarray(np.moveaxis(np.asarray(x), (1, 0), (-2, -1)))


def sporco_codes(maps, kernel):
    """SPORCO's filters have their origin at index 0."""
    maps = np.roll(maps[:, :, 0], [k // 2 for k in kernel], (0, 1))
    return torch.from_numpy(maps).permute(2, 3, 0, 1)


@pytest.mark.parametrize("relaxation", [1.0, 1.8])
@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize("method", ["md", "ams", "unmasked"])
def test_same_iterates_as_sporco(method, channels, relaxation):
    dictionary, signal = filters(4, channels, 5, 4), randn(2, channels, 13, 10)
    mask = holes(2, 1, 13, 10) * (randn(2, 1, 13, 10).abs() if method == "md" else 1)
    width, mask = (0, None) if method == "unmasked" else (3, mask)
    layer = MaskedCSC(
        dictionary, 0.2, None, 1.5, 30, None, "zero_pad", width, method, relaxation=relaxation
    )
    solution = layer.solve(signal, mask)

    d = sporco_layout(dictionary)[:, :, 0] if channels == 1 else sporco_layout(dictionary)
    s = sporco_layout(pad(signal if mask is None else signal * (mask > 0), width))
    s = s[:, :, 0] if channels == 1 else s
    options = {"MaxMainIter": 30, "rho": 1.5, "RelaxParam": relaxation, "RelStopTol": 0}
    options |= {"AutoRho": {"Enabled": False}, "AuxVarObj": True}
    if method == "unmasked":
        peer = cbpdn.ConvBPDN(d, s, 0.2, cbpdn.ConvBPDN.Options(options), dimK=1)
        maps = peer.solve()
    else:
        w = sporco_layout(pad(mask, width))[..., None]
        if method == "md":
            kind = cbpdn.ConvBPDNMaskDcpl
            peer = kind(d, s, 0.2, w, kind.Options(options), dimK=1)
            peer.solve()
            maps = peer.var_y1()
        else:
            w = np.repeat(w, channels, axis=2)
            peer = cbpdn.AddMaskSim(
                cbpdn.ConvBPDN, d, s, w, 0.2, cbpdn.ConvBPDN.Options(options), dimK=1
            )
            maps = peer.solve()
    assert 0.02 < (solution.codes != 0).double().mean() < 0.9
    torch.testing.assert_close(solution.codes, sporco_codes(maps, (5, 4)), atol=1e-8, rtol=0)


@pytest.mark.parametrize("kernel", [(3,), (4, 3), (2, 3, 3)])
def test_convolution_and_fft_back_ends_agree(kernel):
    dictionary, signal = filters(5, 6, *kernel), randn(2, 6, *[7] * len(kernel))
    by_fft, by_conv = (
        MaskedCSC(dictionary, iterations=9, backend=name).solve(signal) for name in ("fft", "conv")
    )
    assert (by_fft.backend, by_conv.backend) == ("fft", "conv")
    torch.testing.assert_close(by_conv.codes, by_fft.codes, atol=1e-10, rtol=0)


@pytest.mark.parametrize("options", [{}, {"method": "ams"}, {"alpha": randn(2, 3, 1, 1).abs()}])
def test_few_filters_on_many_channels_take_the_steps_of_the_full_system(options, monkeypatch):
    def solved():
        layer = MaskedCSC(filters(3, 7, 3, 2), 0.2, iterations=6, learn="dictionary", **options)
        codes = layer(randn(2, 7, 6, 5), holes(6, 5))
        return codes, torch.autograd.grad(codes.square().sum(), layer.dictionary)

    found = solved()
    monkeypatch.setattr("torchcsc.solvers.step.LowRankSolver", None)
    monkeypatch.setattr("torchcsc.solvers.objective.Problem.is_low_rank", lambda _: False)
    torch.testing.assert_close(found, solved())
