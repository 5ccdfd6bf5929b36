"""Draw the pictures of the README and of the card of "unrolled-2", into docs/images."""

import re
from pathlib import Path

import skimage.data
import torch
from matplotlib import pyplot
from matplotlib.figure import Figure

from torchcsc import MaskedCSC, UnrolledCSC, gaussian_psf, load_dictionary, load_model
from torchcsc.plot import plot_dictionary, plot_stages

DOCS = Path(__file__).parents[1] / "docs"
# Each bar names a cell of docs/performance.md: its section, the start of its row, and its column.
BARS = {
    "an iteration, 97 filters on 512×512": ("The paper's problem", "kernel, default settings |", 3),
    "an iteration, 64 colour filters on 256×256": ("Other shapes", "colour image", 5),
    "an iteration, a long 1-D signal": ("Other shapes", "1-D signal", 5),
    "an iteration, a small volume": ("Other shapes", "volume", 5),
    "a call of 20 iterations on 256×256": ("A whole call", "256×256 | none", 5),
    "a call of 20 iterations on 64×64": ("A whole call", "64×64", 5),
    "learning a dictionary": ("Learning a dictionary", "torchcsc", 5),
}


def sparse_coding(shown: int = 4) -> Figure:
    """Draw an image, the filters that explain most of it, and each one's codes."""
    image = torch.from_numpy(skimage.data.camera()[None, 70:230, 170:330]) / 255
    dictionary = load_dictionary()
    layer = MaskedCSC(dictionary, lam=0.1, iterations=300)
    solution = layer.solve(image)
    codes = solution.crop(solution.codes)
    strongest = solution.components()[1:].flatten(1).norm(dim=1).topk(shown).indices + 1
    filters = [each for scale in dictionary.filters for each in scale]

    figure = pyplot.figure(figsize=(10, 2.7), layout="constrained")
    grid = figure.add_gridspec(
        2, shown + 2, height_ratios=[1, 2], width_ratios=[3, *[2] * shown, 3]
    )
    ends = {0: (image, "an image"), -1: (solution.reconstruct(), "the sum over all filters")}
    for column, (picture, title) in ends.items():
        ax = figure.add_subplot(grid[:, column], title=title, xticks=[], yticks=[])
        ax.imshow(picture[0], cmap="gray", vmin=0, vmax=1)
    for column, index in enumerate(strongest.tolist(), 1):
        ax = figure.add_subplot(grid[0, column], title="a filter", xticks=[], yticks=[])
        ax.imshow(filters[index][0], cmap="gray")
        ax = figure.add_subplot(grid[1, column], xlabel="its codes", xticks=[], yticks=[])
        ax.imshow(image[0], cmap="gray", vmin=0, vmax=1, alpha=0.2)
        rows, columns = codes[index].nonzero().T
        values = codes[index, rows, columns]
        ax.scatter(columns, rows, 20 * values.abs(), values.sign(), cmap="bwr", linewidths=0)
    return figure


def speed() -> Figure:
    """Draw the ratios to SPORCO that the benchmark's tables hold."""
    parts = (DOCS / "performance.md").read_text(encoding="utf-8").split("### ")
    tables = dict(part.split("\n", 1) for part in parts[1:])
    ratios = []
    for title, start, column in BARS.values():
        (row,) = (x for x in tables[title].splitlines() if x.startswith(f"| {start}"))
        (ratio,) = re.findall(r"([\d.]+)×", row.split("|")[column])
        ratios.append(float(ratio))
    figure, ax = pyplot.subplots(figsize=(8, 2.4), layout="constrained")
    ax.bar_label(ax.barh(list(BARS), ratios), fmt=" %.0f×")
    ax.invert_yaxis()
    ax.set(title="Times as fast as SPORCO, on two CPU cores", xticks=[])
    ax.spines[["top", "right", "bottom"]].set_visible(False)
    return figure


def unrolled_2() -> Figure:
    """Draw the last synthesis filters of "unrolled-2", and its λ and ρ over the stages."""
    network, psf = load_model("unrolled-2"), gaussian_psf(1.6)
    assert isinstance(network, UnrolledCSC)
    figure, (left, middle, right) = pyplot.subplots(1, 3, figsize=(10, 2.8), layout="constrained")
    plot_dictionary(network.dictionary, ax=left)
    plot_stages(network, "lam", noise=0.01, psf=psf, ax=middle)
    plot_stages(network, "rho", noise=0.01, psf=psf, ax=right)
    return figure


if __name__ == "__main__":
    for draw in (sparse_coding, speed, unrolled_2):
        draw().savefig(DOCS / "images" / f"{draw.__name__.replace('_', '-')}.png", dpi=90)
