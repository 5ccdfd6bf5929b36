"""What the iteration converges to, judged by dense linear algebra."""

import pytest
import torch

from tests.oracles import dense_dictionary, filters, holes, pad, randn
from torchcsc import MaskedCSC
from torchcsc.dictionary import gaussian_filter


@pytest.mark.parametrize(
    ("kernel", "size", "channels", "options"),
    [
        ((3, 4), (6, 5), 1, {}),
        ((3, 3), (5, 5), 2, {"rho": 1.0}),
        ((3, 4), (6, 5), 1, {"nonnegative": True}),
        ((3, 4), (6, 5), 2, {"method": "ams"}),
        ((5,), (17,), 1, {}),
        ((2, 3, 2), (3, 3, 4), 1, {}),
    ],
)
def test_optimality_conditions(kernel, size, channels, options):
    dictionary, signal = filters(3, channels, *kernel), randn(1, channels, *size)
    mask = holes(*signal.shape)
    if "method" not in options:
        mask = mask * (0.5 + torch.rand_like(mask))
    alpha = torch.tensor([0.5, 1.0, 2.0], dtype=torch.float64)
    layer = MaskedCSC(dictionary, 0.3, alpha, iterations=20000, tol=1e-9, padding=2, **options)
    solution = layer.solve(signal, mask)

    matrix = dense_dictionary(dictionary, solution.codes.shape[2:])
    x = solution.codes.flatten()
    s, w = (torch.from_numpy(pad(t, 2)).flatten() for t in (signal, mask))
    weights = (0.3 * alpha).repeat_interleave(len(x) // 3)
    pull = matrix.T @ (w**2 * (s - matrix @ x))
    assert solution.iterations < 20000
    assert 0 < (x != 0).sum() < len(x) / 2
    torch.testing.assert_close(pull[x != 0], (weights * x.sign())[x != 0], atol=1e-6, rtol=0)
    assert ((pull if "nonnegative" in options else pull.abs()) <= weights + 1e-6).all()
    assert "nonnegative" not in options or (x >= 0).all()
    objective = (w * (matrix @ x - s)).square().sum() / 2 + weights @ x.abs()
    torch.testing.assert_close(solution.objective[0], objective)


def test_decoupling_and_simulation_reach_one_objective():
    dictionary, signal, mask = filters(4, 1, 4, 4), randn(2, 1, 12, 9), holes(2, 1, 12, 9)
    md, ams = (
        MaskedCSC(dictionary, 0.2, iterations=1500, method=method).solve(signal, mask).objective
        for method in ("md", "ams")
    )
    torch.testing.assert_close(md, ams, rtol=1e-6, atol=0)


@pytest.mark.parametrize(
    ("signal_scale", "filter_scale", "mask_scale"), [(1e4, 1, 1), (1e-4, 30, 1), (1, 1e-3, 20)]
)
def test_automatic_penalties_do_not_depend_on_units(signal_scale, filter_scale, mask_scale):
    dictionary, signal, mask = filters(4, 1, 4, 4), randn(1, 1, 12, 9), holes(1, 1, 12, 9)
    expected = MaskedCSC(dictionary, 0.2, iterations=15)(signal, mask)
    lam = 0.2 * signal_scale * filter_scale * mask_scale**2
    layer = MaskedCSC(dictionary * filter_scale, lam, iterations=15)
    codes = layer(signal * signal_scale, mask * mask_scale)
    torch.testing.assert_close(codes * filter_scale / signal_scale, expected, atol=1e-6, rtol=0)


@pytest.mark.parametrize("lam", [0.003, 0.05, 1.0])
def test_automatic_penalties_converge_for_any_lam(lam):
    dictionary, signal = filters(6, 1, 5, 5), randn(1, 1, 20, 20)
    quick, long = (MaskedCSC(dictionary, lam, iterations=n).solve(signal) for n in (250, 1500))
    assert quick.objective < 1.01 * long.objective


def test_defaults_need_half_the_iterations_of_any_fixed_rho_with_a_smooth_filter():
    from skimage.data import camera

    from torchcsc import load_dictionary

    image = torch.from_numpy(camera()[100:164, 200:264] / 255).float()[None, None]
    common = {"dictionary": load_dictionary(), "lam": 0.02, "padding": 16}
    reached = MaskedCSC(**common, iterations=75).solve(image).objective
    for rho in (0.1, 0.3, 1.0, 3.0):
        published = MaskedCSC(**common, rho=rho, iterations=150, init="zero_pad", relaxation=1.8)
        assert reached < published.solve(image).objective


def test_float32_stays_close_to_float64_beside_a_wide_smooth_filter():
    scales = [gaussian_filter(64, 5).double(), filters(8, 1, 8, 8)]
    signal = 0.5 + 0.1 * randn(1, 1, 40, 40).cumsum(2) / 6
    layer = MaskedCSC(scales, 0.02, [0] + [1] * 8)
    exact = layer.solve(signal)
    single = layer.float().solve(signal.float())
    torch.testing.assert_close(single.components(), exact.components().float(), atol=1e-3, rtol=0)
    torch.testing.assert_close(single.reconstruct(), exact.reconstruct().float(), atol=2e-5, rtol=0)


@pytest.mark.parametrize("options", [{}, {"nonnegative": True}, {"alpha": [0.5, 1, 3]}])
def test_codes_vanish_at_lam_max_and_not_before(options):
    dictionary, signal, mask = filters(3, 2, 3, 3), randn(1, 2, 9, 8), 2 * holes(1, 1, 9, 8)
    limit = MaskedCSC(dictionary, **options).lam_max(signal, mask)
    above, below = (
        MaskedCSC(dictionary, limit * factor, iterations=500, **options).solve(signal, mask).codes
        for factor in (1.01, 0.99)
    )
    assert not above.any()
    assert below.any()


def test_lam_max_discounts_what_an_unpenalised_filter_explains():
    scales = [gaussian_filter(16, 3).double(), torch.ones(1, 1, 1, 1, dtype=torch.float64)]
    signal = 5 + 0.1 * randn(1, 1, 24, 24)
    limit = MaskedCSC(scales, alpha=[0, 1]).lam_max(signal)
    assert MaskedCSC(scales, 1.2 * limit, [0, 1])(signal)[:, 1].count_nonzero() == 0
    assert MaskedCSC(scales, 0.7 * limit, [0, 1])(signal)[:, 1].count_nonzero() > 0
