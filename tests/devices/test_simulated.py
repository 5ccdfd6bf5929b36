"""The simulated GPU refuses what it should, or the other tests here would prove nothing."""

import pytest
import torch
from torch.nn import functional

from tests.devices.comparing import deterministic, only_simulated
from tests.devices.cost import Cost, captured

pytestmark = only_simulated


def test_values_views_and_gradients_are_the_cpus(gpu):
    def compute(x):
        y = x.requires_grad_() * 2
        y[1:, ::2] += torch.tensor(3.0)
        z = torch.fft.irfft2(torch.fft.rfft2(y).conj() * 2).T[torch.tensor([2, 0])]
        return z.cpu(), torch.autograd.grad(z.square().sum(), x)[0].cpu()

    x = torch.rand(3, 4)
    assert type(x.to(gpu)) is torch.Tensor
    assert not x.to(gpu).is_cpu
    with Cost() as cost:
        torch.testing.assert_close(compute(x.to(gpu)), compute(x))
    assert cost.calls["_fft_r2c"]
    # This resizes an empty view within its storage.
    assert torch.fft.fftfreq(4, device=gpu).tolist() == [0, 0.25, -0.5, -0.25]


def test_mixed_devices_are_refused(gpu):
    here, there = torch.rand(1, 1, 4, 4), torch.rand(1, 1, 4, 4, device=gpu)
    for mix in (
        lambda: there + here,
        lambda: here * there.sum(),
        lambda: here.sum().add_(there.sum()),
        lambda: there @ here,
        lambda: torch.cat([there, here]),
        lambda: torch.stack([there.sum(), here.sum()]),
        lambda: torch.where(here > 0.5, there, 0),
        lambda: functional.conv2d(there, here),
        lambda: here[there > 0.5],
        lambda: there.index_select(2, torch.arange(2)),
    ):
        with pytest.raises(RuntimeError, match=r"same device"):
            mix()
    with pytest.raises(TypeError, match="to numpy"):
        there.numpy()


def test_what_mps_lacks_is_refused(gpu):
    x, grid = torch.rand(1, 1, 4, 4, device=gpu), torch.rand(1, 2, 2, 2, device=gpu)
    for attempt in (
        x.double,
        lambda: x.to("cpu", torch.float64),
        lambda: torch.ones(2, dtype=torch.float64).to(gpu),
        lambda: torch.arange(2, dtype=torch.float64, device=gpu),
        lambda: functional.interpolate(x, (3, 3), mode="area"),
        lambda: functional.grid_sample(x, grid, "bicubic", align_corners=False),
        lambda: torch.linalg.cholesky_ex(x * 1j),
        lambda: torch.linalg.eigh(x),
        lambda: torch.linalg.qr(x),
        lambda: torch.poisson(x),
        lambda: (x * 1j).cumsum(2),
        lambda: (x * 1j).tile(2),
    ):
        with pytest.raises((TypeError, NotImplementedError), match="MPS"):
            attempt()
    assert functional.interpolate(x, (2, 2), mode="area").shape == (1, 1, 2, 2)


def test_what_cuda_leaves_undefined_is_refused(gpu):
    spectrum = torch.fft.rfft2(torch.rand(4, 6, device=gpu))
    spectrum[1, -1] += 0.1
    torch.fft.irfft2(spectrum, (4, 7))
    with pytest.raises(RuntimeError, match="not Hermitian"):
        torch.fft.irfft2(spectrum, (4, 6))
    with deterministic(), pytest.raises(RuntimeError, match="no deterministic"):
        spectrum.real.nanmedian(1)


def test_a_capture_refuses_waits_and_copies(gpu):
    x = torch.rand(3, device=gpu)
    for function in (lambda: x.sum().item(), lambda: x[x > 0], lambda: torch.ones(2).to(gpu)):
        with pytest.raises(AssertionError, match="a graph cannot hold"):
            captured(function, gpu)()


def test_the_device_has_its_own_random_numbers(gpu):
    first = torch.rand(3, device=gpu)
    torch.default_generator.manual_seed(0)
    assert not torch.rand(3, device=gpu).equal(first)
    torch.manual_seed(0)
    assert torch.rand(3, device=gpu).equal(first)


def test_tf32_follows_torchs_settings(gpu):
    x, one = torch.full((1, 1, 2, 2), 1 + 2**-13, device=gpu), torch.eye(2, device=gpu)

    def products():
        results = x @ one, ((x * 1j) @ (one + 0j)).imag, functional.conv2d(x, one[None, None]) / 2
        return {float(result.max()) for result in results}

    assert products() == {1 + 2**-13}
    with torch.backends.flags("tf32"):
        assert products() == {1}
