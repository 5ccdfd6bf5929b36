"""The plotting helpers, checked on what they hand to matplotlib."""

import subprocess
import sys

import numpy as np
import pytest
import torch
from scipy import ndimage

from torchcsc import Dictionary, MaskedCSC, UnrolledCSC
from torchcsc.plot import plot_convergence, plot_dictionary, plot_stages

pyplot = pytest.importorskip("matplotlib.pyplot")


@pytest.fixture(autouse=True)
def _closed_figures():
    yield
    pyplot.close("all")


def drawn_tiles(dictionary):
    """The tiles in reading order, from -1 to 1."""
    mosaic = np.asarray(plot_dictionary(dictionary).images[0].get_array())
    boxes = ndimage.find_objects(ndimage.label((mosaic < 1).any(-1))[0])
    return [(mosaic[box] - 0.5) / (0.5 - mosaic.min()) for box in boxes]


def peaked(*shape):
    filters = torch.rand(shape) - 0.5
    filters.view(len(filters), -1)[:, 0] = -1
    return filters


def test_grey_filters_are_drawn_upright_in_order_and_each_to_its_own_scale():
    filters = peaked(7, 1, 3, 5)
    tiles = drawn_tiles(filters * torch.logspace(-3, 3, 7).view(-1, 1, 1, 1))
    np.testing.assert_allclose(tiles, filters.movedim(1, -1).expand(-1, -1, -1, 3), atol=1e-6)


def test_three_channels_are_colours():
    filters = peaked(4, 3, 4, 5)
    np.testing.assert_allclose(drawn_tiles(filters), filters.movedim(1, -1), atol=1e-6)


def test_other_channels_lie_side_by_side_and_slices_under_each_other():
    filters = peaked(1, 2, 3, 4, 5)
    (tile,) = drawn_tiles(filters)
    assert tile.shape == (12, 10, 3)
    np.testing.assert_allclose(tile[8:, 5:, 0], filters[0, 1, 2], atol=1e-6)


@pytest.mark.parametrize(
    "wrap",
    [
        list,
        lambda scales: Dictionary(scales, torch.ones(6)),
        lambda scales: MaskedCSC(scales, learn=("dictionary",)),
        lambda scales: UnrolledCSC(scales, stages=2, dictionary_mode="shared"),
    ],
)
def test_scales_keep_their_own_sizes(wrap):
    scales = (peaked(1, 1, 16, 16), peaked(3, 1, 3, 3), peaked(2, 1, 4, 6))
    expected = [taps[0] for scale in scales for taps in scale]
    for tile, taps in zip(drawn_tiles(wrap(scales)), expected, strict=True):
        np.testing.assert_allclose(tile[..., 0], taps, atol=1e-6)


def test_a_filter_of_zeros_is_grey():
    mosaic = plot_dictionary(torch.zeros(1, 1, 3, 3, dtype=torch.bfloat16)).images[0].get_array()
    np.testing.assert_array_equal(mosaic, np.full((3, 3, 3), 0.5))


def test_one_dimensional_filters_are_curves_in_separate_cells():
    scales = [peaked(3, 2, 5), peaked(2, 2, 9)]
    lines = plot_dictionary(scales).lines
    expected = [values for scale in scales for taps in scale for values in taps]
    cells = set()
    for line, values in zip(lines, expected, strict=True):
        level = line.get_ydata() - values.numpy()
        assert np.ptp(level) < 1e-5
        cells.add((line.get_xdata()[0], round(level[0], 3)))
    assert len(cells) == 5


def solved(signal, **options):
    return MaskedCSC(torch.randn(4, 1, 3, 3) / 3, **options).solve(signal, history=True)


@pytest.mark.parametrize("quantity", ["objective", "primal_residual", "dual_residual"])
def test_curves_are_the_history_with_a_label_and_a_colour_for_each_solution(quantity):
    one, two = solved(torch.rand(1, 8, 8), iterations=5), solved(torch.rand(2, 1, 8, 8))
    ax = plot_convergence({"one": one, "two": two}, quantity)
    columns = [*getattr(one.history, quantity).T, *getattr(two.history, quantity).T]
    for line, column in zip(ax.lines, columns, strict=True):
        np.testing.assert_array_equal(line.get_xydata().T, [range(1, len(column) + 1), column])
    first, second, third = (line.get_color() for line in ax.lines)
    assert first != second == third
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["one", "two"]
    assert (ax.get_ylabel(), ax.get_yscale()) == (quantity.replace("_", " "), "log")


def test_a_curve_ends_where_its_sample_stopped():
    signal = torch.stack([torch.zeros(1, 8, 8), torch.rand(1, 8, 8)])
    solution = solved(signal, tol=1e-2)
    ax = plot_convergence(solution)
    lengths = [len(line.get_xdata()) for line in ax.lines]
    assert lengths == solution.iterations.tolist()
    assert lengths[0] < lengths[1]
    assert ax.get_legend() is None


def test_a_complex_filter_shows_both_parts():
    filters = torch.randn(2, 1, 3, 3, dtype=torch.complex64)
    parts = torch.cat([filters.real, filters.imag], dim=1)
    np.testing.assert_array_equal(drawn_tiles(filters), drawn_tiles(parts))


def test_an_unrolled_network_has_a_curve_of_its_objective_and_no_residuals():
    network = UnrolledCSC(torch.randn(2, 1, 3, 3), stages=3)
    solution = network.solve(torch.rand(1, 8, 8), history=True)
    (line,) = plot_convergence(solution).lines
    np.testing.assert_array_equal(line.get_ydata(), solution.history.objective[:, 0])
    with pytest.raises(ValueError, match="unrolled network records no dual_residual"):
        plot_convergence(solution, "dual_residual")


def test_the_stages_are_drawn_for_the_given_noise_and_psf():
    network = UnrolledCSC(torch.randn(4, 1, 3, 3), alpha=[0, 1, 2, 3], stages=3)
    for parameter in network.parameters():
        torch.nn.init.normal_(parameter, std=0.1)
    given = {"noise": 0.05, "psf": torch.ones(3, 3) / 9}
    lam, rho, data_rho = network.stage_parameters(**given)
    expected = {
        "lam": [*lam.T[1:], np.median(lam[:, 1:], axis=1)],
        "rho": [*rho.T, np.median(rho, axis=1), data_rho],
    }
    for quantity, curves in expected.items():
        lines = plot_stages(network, quantity, **given).lines
        np.testing.assert_allclose([x.get_ydata() for x in lines], np.stack(curves), rtol=1e-6)
        assert list(lines[0].get_xdata()) == [1, 2, 3]


def test_given_axes_are_used():
    figure, (left, right) = pyplot.subplots(1, 2)
    assert plot_dictionary(torch.randn(2, 1, 3, 3), ax=left) is left
    assert plot_convergence(solved(torch.rand(1, 8, 8), iterations=2), ax=right) is right
    assert pyplot.get_fignums() == [figure.number]


def test_errors_name_the_cause_and_leave_no_figure():
    plain = MaskedCSC(torch.randn(2, 1, 3, 3), iterations=2).solve(torch.rand(1, 8, 8))
    with pytest.raises(ValueError, match="history=True"):
        plot_convergence(plain)
    with pytest.raises(ValueError, match="quantity must be one of 'objective'"):
        plot_convergence(plain, "loss")
    with pytest.raises(TypeError, match="mapping from labels to them, got list"):
        plot_convergence([plain])
    with pytest.raises(ValueError, match="solutions is empty"):
        plot_convergence({})
    with pytest.raises(ValueError, match=r"\(filters, channels, \*kernel\)"):
        plot_dictionary(torch.randn(3, 3))
    with pytest.raises(TypeError, match="must be an UnrolledCSC or a MaskedCSC, got Identity"):
        plot_stages(torch.nn.Identity())
    with pytest.raises(ValueError, match="lam is zero for every filter"):
        plot_stages(UnrolledCSC(torch.randn(2, 1, 3, 3), lam=0))
    assert pyplot.get_fignums() == []


@pytest.mark.slow
def test_without_matplotlib_the_module_imports_and_drawing_names_the_extra():
    program = (
        "import sys; sys.modules['matplotlib'] = None\n"
        "import torch, torchcsc.plot\n"
        "torchcsc.plot.plot_dictionary(torch.ones(1, 1, 3, 3))"
    )
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert 'ModuleNotFoundError: plotting needs matplotlib, from the "plot" extra' in done.stderr
