"""Comparing a computation on a GPU with the same one on the CPU."""

import os
from contextlib import contextmanager
from importlib.util import find_spec

import numpy as np
import pytest
import scipy.ndimage
import torch
from skimage.data import astronaut

CPU = torch.device("cpu")
SIMULATED = os.environ.get("TORCHCSC_TEST_DEVICE", "simulated") == "simulated"
only_simulated = pytest.mark.skipif(not SIMULATED, reason="it concerns the simulated device")
needs_imagecodecs = pytest.mark.skipif(not find_spec("imagecodecs"), reason="it reads image files")


def assert_agree(compute, gpu, tolerance=1e-3):
    """``compute(device)`` gives tensors there, which may differ by a share of their norms."""
    results = []
    for device in (CPU, gpu):
        torch.manual_seed(0)
        results.append(list(compute(device)))
    for number, (expected, found) in enumerate(zip(*results, strict=True)):
        assert found.device == gpu, f"result {number} is on {found.device}"
        assert_near(found, expected, tolerance, f"result {number}")


def assert_near(found, expected, tolerance=1e-3, name="the result"):
    found, expected = (torch.as_tensor(x).detach().cpu() for x in (found, expected))
    assert (found.shape, found.dtype) == (expected.shape, expected.dtype)
    error, size = (found * 1.0 - expected).norm(), (expected * 1.0).norm()
    assert error <= tolerance * size, f"{name} is off by {error / size:.2g} of its norm"


def with_gradients(output, *inputs):
    """The output, and the gradient of a random weighting of it for all the inputs together."""
    parts = torch.view_as_real(output) if output.is_complex() else output
    weights = torch.rand(parts.shape, generator=torch.Generator().manual_seed(1))
    loss = (parts * weights.to(parts.device)).sum()
    gradients = torch.autograd.grad(loss, inputs, materialize_grads=True)
    gradients = [torch.view_as_real(x.resolve_conj()) if x.is_complex() else x for x in gradients]
    return output, torch.cat([x.flatten() for x in gradients])


@contextmanager
def deterministic():
    os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")
    torch.use_deterministic_algorithms(True)
    try:
        yield
    finally:
        torch.use_deterministic_algorithms(False)


def photograph(height, width, psf=None, noise=0.01):
    """A colour image ``(1, 3, height, width)``, which is blurred if ``psf`` is given."""
    scene = astronaut()[20::2, 130::2] / 255
    scene = np.pad(scene, [(0, max(n - 160, 0)) for n in (height, width, 0)], "symmetric")
    if psf is not None:
        scene = scipy.ndimage.convolve(scene[: height + 20, : width + 20], psf.numpy()[..., None])
    image = torch.from_numpy(scene[:height, :width]).float().permute(2, 0, 1)[None].contiguous()
    return image + noise * torch.randn(image.shape, generator=torch.Generator().manual_seed(2))


def holes(*shape):
    return (torch.rand(shape, generator=torch.Generator().manual_seed(3)) > 0.1).float()
