"""Pictures of dictionaries, of convergence and of learned stages. They need the ``plot`` extra."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchcsc import checks
from torchcsc.dictionary import DictionaryLike, as_scales
from torchcsc.layer import MaskedCSC
from torchcsc.ops.complex_maps import to_real
from torchcsc.parameters import DictionaryModule
from torchcsc.solvers.monitor import History, StageHistory
from torchcsc.solvers.solution import Solution
from torchcsc.unrolling.network import UnrolledCSC
from torchcsc.unrolling.schedule import REFERENCE_NOISE

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["plot_convergence", "plot_dictionary", "plot_stages"]

_ASPECT = 1.5  # of a mosaic, width to height
_SWING = 0.42  # about mid-grey; under 0.5, so that a filter's peak differs from the white gaps


def plot_dictionary(
    dictionary: DictionaryLike | DictionaryModule, *, ax: "Axes | None" = None
) -> "Axes":
    """Draw the filters as a mosaic, in reading order, each scale starting a new row.

    Each filter is scaled by its own largest magnitude, and zero is mid-grey. Three channels are
    drawn as RGB, and any other number side by side. The slices of a 3-D filter lie one under the
    other. 1-D filters are curves, one for each channel. A complex channel is drawn as two: its
    real part, and then its imaginary part.

    Args:
        dictionary: Filters ``(M, C, *kernel)``, a list of them, a ``Dictionary`` or a layer.
        ax: Where to draw. Default: a new pyplot figure.

    Example:
        >>> ax = plot_dictionary([torch.randn(4, 3, 8, 8), torch.randn(6, 3, 12, 12)])
        >>> ax.figure.savefig("filters.png")
    """
    if isinstance(dictionary, DictionaryModule):
        dictionary = dictionary.scales()
    scales = [_to_unit_peak(scale) for scale in as_scales(dictionary)]
    ax = _axes(ax)
    if scales[0].ndim == 3:
        _draw_curves(ax, [taps for scale in scales for taps in scale])
    else:
        ax.imshow(_mosaic([_tiles(scale) for scale in scales]).numpy())
    ax.set_axis_off()
    return ax


def plot_convergence(
    solutions: Solution | Mapping[str, Solution],
    quantity: str = "objective",
    *,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw a quantity against the iteration, on a logarithmic scale.

    Each sample of a batch gets a curve in its solution's colour, which ends where it stopped.

    Args:
        solutions: A result of ``solve(..., history=True)``, or several by their labels.
        quantity: ``"objective"``, ``"primal_residual"`` or ``"dual_residual"``. An unrolled
            network has only the first, with each stage's own λ.
        ax: Where to draw. Default: a new pyplot figure.

    Example:
        >>> from torchcsc import MaskedCSC
        >>> filters, signal = torch.randn(4, 1, 5, 5) / 5, torch.rand(1, 16, 16)
        >>> solutions = {
        ...     f"ρ = {rho}": MaskedCSC(filters, rho=rho, iterations=20).solve(signal, history=True)
        ...     for rho in (0.1, 1.0)
        ... }
        >>> plot_convergence(solutions).figure.savefig("objective.png")
    """
    checks.option("quantity", quantity, History._fields)
    labelled = solutions.items() if isinstance(solutions, Mapping) else [(None, solutions)]
    curves = {label: _curves(solution, quantity) for label, solution in labelled}
    if not curves:
        raise ValueError("solutions is empty; expected at least one")
    ax = _axes(ax)
    for label, samples in curves.items():
        style: dict[str, Any] = {"label": label}
        for values in samples:
            (line,) = ax.plot(range(1, len(values) + 1), values, **style)
            style = {"color": line.get_color()}
    ax.set(xlabel="iteration", ylabel=quantity.replace("_", " "), yscale="log")
    if isinstance(solutions, Mapping):
        ax.legend()
    return ax


def plot_stages(
    network: UnrolledCSC | MaskedCSC,
    quantity: str = "lam",
    *,
    noise: float = REFERENCE_NOISE,
    psf: Tensor | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the learned λ or ρ against the stage, on a logarithmic scale.

    Each filter gets a thin curve, and their median a thick one. An unpenalised filter has no λ to
    draw. With ρ comes that of the data term.

    Args:
        network: An ``UnrolledCSC`` or a ``MaskedCSC``.
        quantity: ``"lam"`` or ``"rho"``.
        noise, psf: As for ``UnrolledCSC.stage_parameters``.
        ax: Where to draw. Default: a new pyplot figure.

    Example:
        >>> from torchcsc import load_model
        >>> plot_stages(load_model("unrolled"), "rho", noise=0.05).figure.savefig("rho.png")
    """
    checks.option("quantity", quantity, ("lam", "rho"))
    if not isinstance(network, UnrolledCSC | MaskedCSC):
        raise TypeError(
            f"network must be an UnrolledCSC or a MaskedCSC, got {type(network).__name__}"
        )
    parameters = network.stage_parameters(noise, psf)
    values = getattr(parameters, quantity)
    values, stages = values[:, (values > 0).all(0)], range(1, len(values) + 1)
    if not values.numel():
        raise ValueError("the network's lam is zero for every filter, so there is nothing to draw")
    ax = _axes(ax)
    ax.plot(stages, values.tolist(), color="C0", alpha=0.2, linewidth=0.7)[0].set_label("filters")
    ax.plot(stages, values.quantile(0.5, dim=1).tolist(), "o-", color="C0", label="their median")
    if quantity == "rho":
        ax.plot(stages, parameters.data_rho.tolist(), "s-", color="C1", label="data term")
    ax.set(xlabel="stage", ylabel="λ" if quantity == "lam" else "ρ", yscale="log")
    ax.locator_params(axis="x", integer=True)
    ax.legend()
    return ax


def _axes(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            'plotting needs matplotlib, from the "plot" extra: pip install ".[plot]"'
        ) from error
    return pyplot.subplots(layout="constrained")[1]


def _curves(solution: Solution, quantity: str) -> list[list[float]]:
    if not isinstance(solution, Solution):
        raise TypeError(
            "solutions must be a Solution or a mapping from labels to them, "
            f"got {type(solution).__name__}"
        )
    if solution.history is None:
        raise ValueError("a solution has no history; call solve(..., history=True)")
    if isinstance(solution.history, StageHistory) and quantity != "objective":
        raise ValueError(f"an unrolled network records no {quantity}; only 'objective' is drawn")
    samples = getattr(solution.history, quantity).T.tolist()
    counts = solution.iterations.reshape(-1).tolist()
    return [values[:count] for values, count in zip(samples, counts, strict=True)]


def _to_unit_peak(filters: Tensor) -> Tensor:
    filters = to_real(filters) if filters.is_complex() else filters
    rows = filters.detach().cpu().double().flatten(1)
    peak = rows.abs().amax(1, keepdim=True)
    return (rows / torch.where(peak > 0, peak, 1)).reshape(filters.shape)


def _tiles(filters: Tensor) -> Tensor:
    """Return the filters as RGB images ``(filters, height, width, 3)`` in [0, 1]."""
    planes = 0.5 + _SWING * filters.flatten(2, -2)
    if planes.shape[1] != 3:
        planes = torch.cat(planes.unbind(1), dim=-1).unsqueeze(1).expand(-1, 3, -1, -1)
    return planes.movedim(1, -1)


def _mosaic(groups: list[Tensor]) -> Tensor:
    """Arrange the tiles in rows on white, a pixel apart, and return one RGB image."""
    cells = [torch.nn.functional.pad(group, (0, 0, 0, 1, 0, 1), value=1) for group in groups]
    area = sum(group[..., 0].numel() for group in cells)
    room = max(math.isqrt(int(_ASPECT * area)), *(group.shape[2] for group in cells))
    rows = [
        torch.cat(row.unbind(), dim=1)
        for group in cells
        for row in group.split(room // group.shape[2])
    ]
    width = max(row.shape[1] for row in rows)
    filled = [
        torch.nn.functional.pad(row, (0, 0, 0, width - row.shape[1]), value=1) for row in rows
    ]
    return torch.cat(filled)[:-1, :-1]


def _draw_curves(ax: "Axes", filters: list[Tensor]) -> None:
    columns = math.ceil(math.sqrt(len(filters)))
    pitch = 1.2 * max(taps.shape[1] for taps in filters)
    for index, taps in enumerate(filters):
        row, column = divmod(index, columns)
        x, level = column * pitch + torch.arange(taps.shape[1]), -2.4 * row
        ax.hlines(level, float(x[0]), float(x[-1]), color="0.8", linewidth=0.8, zorder=1)
        for channel, values in enumerate(taps):
            ax.plot(x.tolist(), (level + values).tolist(), color=f"C{channel}")
