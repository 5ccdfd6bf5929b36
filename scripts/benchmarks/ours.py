"""torchcsc on a case."""

from collections.abc import Iterator
from typing import Any

from benchmarks.cases import Case
from benchmarks.measure import Laps, Run, peak_resident, resident, timed
from torchcsc import MaskedCSC


def like_sporco(rho: float) -> dict[str, Any]:
    """The options that give SPORCO's iterates."""
    return {"rho": rho, "relaxation": 1.8, "init": "zero_pad"}


def layer(case: Case, iterations: int, **options: Any) -> MaskedCSC:
    return MaskedCSC(
        case.filters, case.lam, case.alpha, iterations=iterations, padding=case.padding, **options
    )


def run(case: Case, iterations: int, options: dict[str, Any]) -> Run:
    before, laps = resident(), Laps()
    solution = layer(case, iterations, **options).solve(case.signal, psf=case.psf, callback=laps)
    memory, codes = peak_resident() - before, solution.codes
    density = int(codes.count_nonzero()) / codes.numel()
    return Run(solution.backend, laps.median(), memory, float(solution.objective.sum()), density)


def solve_time(case: Case, iterations: int, repeats: int = 1) -> float:
    """A whole solve with default settings, set-up included."""
    return timed(lambda: layer(case, iterations).solve(case.signal, psf=case.psf), repeats)


def progress(case: Case, limit: int, **options: Any) -> Iterator[tuple[int, float]]:
    """The objective along one solve, at iteration counts about 15 % apart."""
    solver, solution, done = layer(case, 1, **options), None, 0
    while done < limit:
        solver.iterations = min(max(5, done * 15 // 100), limit - done)
        solution = solver.solve(case.signal, warm_start=solution, psf=case.psf)
        done += solver.iterations
        yield done, float(solution.objective.sum())
