"""The kernel inside a solve, where it writes its maps back only when they are read."""

import pytest
import torch

from tests.kernel.reference import random_scales
from torchcsc import MaskedCSC
from torchcsc.backends.tiled import RecordingTiledBank
from torchcsc.kernel import unavailable
from torchcsc.solvers import driver

pytestmark = pytest.mark.skipif(unavailable() is not None, reason=f"no kernel: {unavailable()}")


def solve_in_two_parts(backend, batch, channels, wide_alpha, history, **options):
    torch.manual_seed(0)
    scales = random_scales([(2, (35, 36)), (5, (4, 5))], channels)
    signal = torch.randn(3, channels, 30, 33) * torch.tensor([1, 0.05, 3]).view(3, 1, 1, 1)
    alpha = [wide_alpha] * 2 + [1] * 5
    layer = MaskedCSC(scales, 0.5, alpha, iterations=12, padding=6, backend=backend, **options)
    first = layer.solve(signal[:batch], history=history)
    return first, layer.solve(signal[:batch], warm_start=first, history=history)


@pytest.mark.parametrize(
    ("batch", "channels", "wide_alpha", "history", "options"),
    [
        (3, 1, 0, False, {}),
        (1, 2, 0, True, {}),
        (3, 1, 0, True, {"rho": 2.0}),
        (3, 1, 1, False, {}),
        (1, 1, 0, False, {"nonnegative": True}),
        (1, 1, 0, False, {"rho": 2.0, "relaxation": 1.5, "tol": 0.1}),
        (3, 1, 0, False, {"rho": 2.0, "relaxation": 1.5, "tol": 0.3}),
    ],
)
def test_the_kernel_agrees_with_torch_fft(batch, channels, wide_alpha, history, options):
    tiled, plain = (
        solve_in_two_parts(backend, batch, channels, wide_alpha, history, **options)
        for backend in ("kernel", "fft")
    )
    if "tol" in options and batch > 1:
        assert len(plain[0].iterations.unique()) > 1
    for ours, theirs in zip(tiled, plain, strict=True):
        assert ours.backend == "kernel"
        assert torch.equal(ours.iterations, theirs.iterations)
        torch.testing.assert_close(ours.codes, theirs.codes, rtol=1e-3, atol=1e-3)
        torch.testing.assert_close(ours.history, theirs.history, rtol=1e-3, atol=1e-5)


@pytest.mark.filterwarnings("ignore::torchcsc.ConvergenceWarning")
@pytest.mark.parametrize("backward", ["unroll", "checkpoint", "implicit"])
def test_recorded_steps_give_the_gradients_of_torch_fft(backward, monkeypatch):
    def gradients():
        torch.manual_seed(0)
        scales = random_scales([(1, (35, 36)), (3, (4, 5)), (2, (3, 3))], 1)
        signal = torch.randn(2, 1, 30, 33, requires_grad=True)
        options = {"learn": ("dictionary", "lam", "rho"), "backward": backward, "backend": "fft"}
        layer = MaskedCSC(scales, 0.5, [0] + [1] * 5, iterations=6, padding=6, **options)
        solution = layer.solve(signal, history=True)
        loss = solution.codes.square().sum() + solution.reconstruct().square().sum()
        return solution.backend, torch.autograd.grad(loss, [signal, *layer.parameters()])

    _, expected = gradients()
    monkeypatch.setattr(driver, "choose_bank", lambda *_: RecordingTiledBank)
    backend, actual = gradients()
    assert backend == "kernel"
    for ours, theirs in zip(actual, expected, strict=True):
        assert (ours - theirs).norm() <= 2e-3 * theirs.norm()


@pytest.mark.parametrize("method", ["md", "fista"])
@pytest.mark.parametrize("stride", [1, 2])
@pytest.mark.parametrize("shape", [(60, 66), (66,), (2, 1, 60, 66), (1, 19, 60, 66), (19, 60, 1)])
def test_alpha_as_a_map_gives_the_codes_and_gradients_of_torch_fft(shape, stride, method):
    torch.manual_seed(0)
    scales = random_scales([(19, (8, 7))], 1)
    signal = torch.randn(2, 1, 60 * stride, 66 * stride)
    alpha = (2 * torch.rand(shape)).clamp(min=0.3).requires_grad_()
    alpha = alpha[None] if alpha.ndim == 1 else alpha

    def results(backend):
        layer = MaskedCSC(scales, 0.5, iterations=5, stride=stride, method=method, backend=backend)
        with torch.no_grad():
            codes = layer(signal, alpha=alpha)
        return codes, *torch.autograd.grad(layer(signal, alpha=alpha).square().sum(), alpha)

    for ours, theirs in zip(results("kernel"), results("fft"), strict=True):
        # A code that rounding puts on the other side of its threshold changes a few gradients.
        assert (ours - theirs).abs().quantile(0.9) <= 1e-3 * theirs.abs().mean()
