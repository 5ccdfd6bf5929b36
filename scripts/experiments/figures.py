"""The figures."""

from pathlib import Path

from matplotlib.figure import Figure

from torchcsc import Dictionary
from torchcsc.files.atomic import atomic_write
from torchcsc.plot import plot_dictionary

from . import synthetic
from .blurs import psnr
from .deblurring import Comparison
from .effort import Effort
from .synthetic import Trace

ZOOM = 20  # columns at the left border
CORNER = 64  # pixels
ERROR_RANGE = 0.1


def save(figure: Figure, path: Path) -> None:
    with atomic_write(path) as temporary:
        figure.savefig(temporary, format="png", dpi=90)


def ingredients(learned: Dictionary) -> Figure:
    figure = Figure(figsize=(10, 3.4), layout="constrained")
    image, few, many = figure.subplots(1, 3, width_ratios=(3, 2, 4))
    image.imshow(synthetic.image()[0], cmap="gray", vmin=0, vmax=1)
    image.axhline(synthetic.ROW, color="C1", linestyle="--", linewidth=1)
    image.set(title="synthetic image and its cross-section", xticks=[], yticks=[])
    plot_dictionary(synthetic.dictionary(), ax=few).set_title("its filters")
    plot_dictionary(learned, ax=many).set_title("the filters for deblurring")
    return figure


def cross_sections(method: str, traces: dict[str, Trace], effort: Effort) -> Figure:
    figure = Figure(figsize=(10, 5.6), layout="constrained")
    image = synthetic.image()[0, synthetic.ROW]
    shown = (("zero_pad", effort.iterations), ("symmetric", effort.early))
    rows = figure.subplots(2, 2, width_ratios=(2, 1), sharex="col", sharey="col")
    for (whole, border), (start, count) in zip(rows, shown, strict=True):
        smooth, edge = traces[start].smooth[count - 1], traces[start].edge[count - 1]
        curves = {"reconstruction": smooth + edge, "smooth": smooth, "edge": edge}
        for ax, columns in ((whole, slice(None)), (border, slice(ZOOM))):
            ax.plot(image[columns], color="0.8", linewidth=5, label="image")
            for label, values in curves.items():
                ax.plot(values[columns], linewidth=1.3, label=label)
        whole.set_title(
            f"{synthetic.METHODS[method]}, {synthetic.STARTS[start]}, {count} iterations"
        )
        border.set_title("left border")
    rows[0, 0].legend(loc="upper right")
    for ax in rows[1]:
        ax.set_xlabel("column")
    border.set_xticks(range(0, ZOOM, 5))
    return figure


def convergence(traces: dict[str, dict[str, Trace]]) -> Figure:
    figure = Figure(figsize=(10, 5.6), layout="constrained")
    rows = figure.subplots(len(traces), 3, sharex=True, sharey="col")
    for (objective, border, centre), (method, starts) in zip(rows, traces.items(), strict=True):
        for (start, trace), dashes in zip(starts.items(), ("-", "--", "-"), strict=True):
            steps = range(1, len(trace.objective) + 1)
            objective.loglog(steps, trace.objective, dashes, label=synthetic.STARTS[start])
            border.plot(steps, trace.edge[:, 0], dashes)
            centre.plot(steps, trace.edge[:, synthetic.SIZE // 2], dashes)
        name = synthetic.METHODS[method]
        objective.set_title(f"{name}: objective")
        border.set_title(f"{name}: edge, first observed column")
        centre.set_title(f"{name}: edge, centre")
    rows[0, 0].legend()
    for ax in rows[-1]:
        ax.set_xlabel("iteration")
    return figure


def corners(comparison: Comparison) -> Figure:
    """The bottom right corner of each image, above its error. PSNR is of the corner."""
    figure = Figure(figsize=(11, 4.1), layout="constrained")
    images = {"original": comparison.sharp} | comparison.final
    crops = {name: image[0, 0, -CORNER:, -CORNER:] for name, image in images.items()}
    columns = figure.subplots(2, len(crops), subplot_kw={"xticks": [], "yticks": []}).T
    for (above, below), (name, crop) in zip(columns, crops.items(), strict=True):
        above.imshow(crop, cmap="gray", vmin=0, vmax=1, interpolation="nearest")
        above.set_title(name)
        if name != "original":
            error = crop - crops["original"]
            shown = below.imshow(
                error, cmap="RdBu_r", vmin=-ERROR_RANGE, vmax=ERROR_RANGE, interpolation="nearest"
            )
            below.set_xlabel(f"{psnr(crop, crops['original']):.2f} dB")
    spare = columns[0, 1]
    spare.set_axis_off()
    figure.colorbar(shown, cax=spare.inset_axes((0.3, 0.05, 0.08, 0.9)), label="error")
    return figure
