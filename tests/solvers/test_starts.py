"""The paper's finding, and the starts that it is about."""

import pytest
import torch

from tests.oracles import filters, pad, randn
from torchcsc import MaskedCSC
from torchcsc.dictionary import gaussian_filter


def surface_and_lines():
    axis = torch.arange(128.0) - 63.5
    image = 0.5 * torch.exp(-(axis[:, None] ** 2 + axis**2) / (2 * 64**2))
    image[[40, 88]] = 1
    image[:, [40, 88]] = 1
    lines = torch.zeros(2, 1, 16, 16)
    lines[0, 0, 8] = lines[1, 0, :, 8] = 0.25
    return image[None, None], torch.cat([gaussian_filter(16, 3), lines])


def edges_at_the_border(**options):
    """The line filters' share at the first column, where it should be zero."""
    image, dictionary = surface_and_lines()
    solution = MaskedCSC(dictionary, 0.003, [0, 1, 1], **options).solve(image)
    assert (solution.reconstruct() - image).abs().mean() < 0.005
    return solution.components()[0, 1:, 0, 64, 0].sum().abs()


@pytest.mark.parametrize("method", ["md", "ams"])
def test_zero_padding_leaves_an_artifact_and_symmetric_extension_none(method):
    published = {"rho": 1.0, "padding": 16, "method": method}
    assert edges_at_the_border(init="zero_pad", iterations=500, **published) > 0.02
    assert edges_at_the_border(init="symmetric", iterations=100, **published) < 1e-3


def test_defaults_leave_no_artifact():
    assert edges_at_the_border() < 1e-3


def test_holes_start_from_a_smooth_fill():
    image, dictionary = surface_and_lines()
    mask = torch.ones_like(image)
    mask[..., 52:76, 52:76] = 0

    def error(init):
        layer = MaskedCSC(dictionary, 0.003, [0, 1, 1], rho=1.0, iterations=50, init=init)
        return (
            (layer.solve(image, mask).components()[0, 0] - image[0])[..., 52:76, 52:76].abs().max()
        )

    assert error("symmetric") < 0.08
    assert error("zero_pad") > 0.3


def test_a_function_can_give_the_start():
    dictionary, signal = filters(3, 1, 3, 3), randn(2, 1, 7, 6)

    def mirrored(padded, observed):
        assert torch.equal(observed, torch.from_numpy(pad(torch.ones_like(signal), 9)))
        return torch.from_numpy(pad(padded[..., 9:-9, 9:-9], 9, "symmetric"))

    own, named = (
        MaskedCSC(dictionary, iterations=5, init=init, padding=9)(signal)
        for init in (mirrored, "symmetric")
    )
    assert torch.equal(own, named)
