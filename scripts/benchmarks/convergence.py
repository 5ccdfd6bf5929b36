"""Iterations and time to come near the optimum, against SPORCO at its best fixed ρ."""

import math
from collections.abc import Iterable

from benchmarks import cases, ours, peer
from benchmarks.iteration import sporco_on_paper
from benchmarks.report import duration, ratio, table
from benchmarks.setting import Setting

GAPS = (0.1, 0.01)
RHOS = (0.01, 0.03, 0.1, 0.3, 1.0)


def crossing(progress: Iterable[tuple[int, float]], goal: float) -> int | None:
    """The iteration at which the objective comes down to ``goal``, interpolated."""
    earlier, above = 0, math.inf
    for done, objective in progress:
        if objective <= goal:
            return done - int((done - earlier) * (goal - objective) / (above - objective))
        earlier, above = done, objective
    return None


def best_rhos(centre: cases.Case, reference: int, limit: int) -> list[float]:
    """For each gap, the ρ that closes it first; if none does, the one that gets nearest."""
    optimum = ours.run(centre, reference, {}).objective
    curves = {rho: list(ours.progress(centre, limit, **ours.like_sporco(rho))) for rho in RHOS}

    def rank(rho: float, gap: float) -> tuple[float, float]:
        return crossing(curves[rho], optimum * (1 + gap)) or math.inf, curves[rho][-1][1]

    return [min(RHOS, key=lambda rho: rank(rho, gap)) for gap in GAPS]


def run(setting: Setting) -> str:
    case, centre = cases.paper(setting), cases.paper(setting, side=80, padding=32)
    reference, limit, confirmed = setting.pick((1000, 1200, 100), (10, 10, 5))
    rhos = best_rhos(centre, reference, limit)
    curve = list(ours.progress(case, reference))
    optimum = min(objective for _, objective in curve)
    rows = []
    for gap, rho in zip(GAPS, rhos, strict=True):
        goal = optimum * (1 + gap)
        needed = crossing(curve, goal) or reference
        seconds = ours.solve_time(case, needed)
        reached = crossing(ours.progress(case, limit, **ours.like_sporco(rho)), goal)
        bound, theirs = ("", reached) if reached else ("> ", limit)
        their_seconds = theirs * sporco_on_paper(setting).seconds
        rows.append(
            [
                f"{gap:.0%}",
                f"{rho:g}",
                f"{bound}{theirs}",
                needed,
                bound + ratio(theirs, needed),
                bound + duration(their_seconds),
                duration(seconds),
                bound + ratio(their_seconds, seconds),
            ]
        )
    real = peer.run(centre, confirmed, rhos[-1]).objective
    replayed = ours.run(centre, confirmed, ours.like_sporco(rhos[-1])).objective
    return table(
        "Time to the optimum",
        f"The paper's problem. The optimum is taken as {optimum:.5g}, the least objective in "
        f"{reference} default iterations. ρ is the best of {', '.join(map(str, RHOS))} on the "
        f"image's centre, where after {confirmed} iterations SPORCO itself is at {real:.6g} and "
        f"torchcsc's replay of it at {replayed:.6g}. SPORCO's iterations are counted on that "
        "replay, and its time is that count times its measured iteration.",
        [
            *("within", "best ρ", "SPORCO iterations", "torchcsc iterations", "fewer"),
            *("SPORCO time", "torchcsc time", "faster"),
        ],
        rows,
    )
