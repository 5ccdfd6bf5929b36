"""The results, as Markdown."""

from collections.abc import Callable, Iterable, Sequence

from torch import Tensor

from .baselines import Tuned
from .blurs import RIM, Blur, psnr, rim_psnr
from .deblurring import Comparison
from .effort import Effort
from .synthetic import METHODS, STARTS, Trace

# Wohlberg and Rodríguez, "Convolutional Sparse Coding: Boundary Handling Revisited"
PUBLISHED = {
    "input": 26.81,
    "zero padding": 29.90,
    "symmetric": 30.41,
    "total variation": 30.17,
    "EPLL": 30.60,
}


def synthetic(traces: dict[str, dict[str, Trace]], effort: Effort) -> str:
    counts = (effort.early, effort.iterations)
    header = ["method", "start", *(f"{x}, {n}" for x in ("edge", "objective") for n in counts)]
    rows = [
        [METHODS[method], STARTS[start]]
        + [f"{trace.edge[n - 1, 0]:.1e}" for n in counts]
        + [f"{trace.objective[n - 1]:.4f}" for n in counts]
        for method, starts in traces.items()
        for start, trace in starts.items()
    ]
    return _table("Edge component at the first observed column, and objective", header, rows)


def deblurring(comparisons: dict[Blur, Comparison], effort: Effort) -> str:
    def scores(score: Callable[[Tensor, Tensor], float]) -> list[list[str]]:
        return [
            [blur.name, *(f"{score(result.final[name], result.sharp):.2f}" for name in PUBLISHED)]
            for blur, result in comparisons.items()
        ]

    published = ["published, for the paper's image", *(f"{x:.2f}" for x in PUBLISHED.values())]
    early = [
        [blur.name]
        + [
            f"{score(x, result.sharp):.2f}"
            for score in (psnr, rim_psnr)
            for x in result.early.values()
        ]
        for blur, result in comparisons.items()
    ]
    starts = next(iter(comparisons.values())).early
    header = ["blur", *PUBLISHED]
    return "\n".join(
        [
            _table(
                f"PSNR after {effort.iterations} iterations", header, [published, *scores(psnr)]
            ),
            _table(f"PSNR of the outer {RIM} pixels", header, scores(rim_psnr)),
            _table(
                f"PSNR after {effort.early} iterations",
                ["blur", *starts, *(f"{name}, rim" for name in starts)],
                early,
            ),
        ]
    )


def weights(tuned: dict[Blur, dict[str, Tuned]]) -> str:
    rows = [
        [blur.name, f"{blur.lam:g}", *(f"{method.weight:.2g}" for method in methods.values())]
        for blur, methods in tuned.items()
    ]
    return _table("Weights", ["blur", "λ", *next(iter(tuned.values()))], rows)


def _table(title: str, header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows)]
    return "\n".join([f"### {title}", "", *lines, ""])
