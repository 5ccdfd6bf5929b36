"""A training step: forward and backward, with gradients for the dictionary and λ."""

import warnings
from typing import NamedTuple

import torch
from torch.nn import functional

from benchmarks import cases, literal, ours
from benchmarks.measure import in_fresh_process, peak_resident, resident, timed
from benchmarks.report import duration, megabytes, ratio, table
from benchmarks.setting import Setting
from torchcsc import ConvergenceWarning

MODES = ("unroll", "checkpoint", "implicit")
RHO = 5.0


class Cost(NamedTuple):
    seconds: float
    memory: int
    loss: float


def step(case: cases.Case, mode: str, iterations: int) -> float:
    """The loss of one step; ``mode`` is a backward mode or ``"literal"``."""
    if mode == "literal":
        filters = case.filters[0].clone().requires_grad_()
        lam = torch.tensor(case.lam, requires_grad=True)
        output = literal.reconstruct(filters, case.signal, lam, RHO, case.padding, iterations)
    else:
        layer = ours.layer(
            case, iterations, rho=RHO, init="zero_pad", learn=("dictionary", "lam"), backward=mode
        )
        output = layer.solve(case.signal).reconstruct()
    loss = functional.mse_loss(output, case.signal)
    loss.backward()
    return loss.item()


def cost(case: cases.Case, mode: str, iterations: int, repeats: int) -> Cost:
    warnings.simplefilter("ignore", ConvergenceWarning)  # The counts are fixed, converged or not.
    # A tiny step first, since torch imports and pages in much of itself on first use.
    step(case._replace(signal=case.signal[:1, :, :16, :16]), mode, 2)
    before, losses = resident(), []
    seconds = timed(lambda: losses.append(step(case, mode, iterations)), repeats)
    return Cost(seconds, peak_resident() - before, losses[0])


def modes(setting: Setting) -> str:
    case, (few, many) = _case(setting), setting.pick((20, 200), (2, 4))
    costs = {
        (mode, count): in_fresh_process(setting, cost, case, mode, count, 1)
        for mode in MODES
        for count in (few, many)
    }
    rows = []
    for mode in MODES:
        short, long = costs[mode, few], costs[mode, many]
        rows.append(
            [
                mode,
                *(duration(short.seconds), megabytes(short.memory)),
                *(duration(long.seconds), megabytes(long.memory)),
                ratio(long.memory, short.memory),
                ratio(costs["unroll", many].memory, long.memory),
            ]
        )
    return table(
        "Backward modes",
        f"A batch of {len(case.signal)}, {case.describe()}.",
        [
            *("backward", f"time at {few}", f"memory at {few}", f"time at {many}"),
            *(f"memory at {many}", "growth", "less than unroll"),
        ],
        rows,
    )


def against_literal(setting: Setting) -> str:
    case, (count, repeats) = _case(setting), setting.pick((20, 3), (3, 1))
    costs = {
        mode: in_fresh_process(setting, cost, case, mode, count, repeats)
        for mode in ("literal", "unroll", "implicit")
    }
    return table(
        "A training step against the literal form",
        f"A batch of {len(case.signal)}, {case.describe()}, {count} iterations.",
        ["backward", "time", "faster", "peak memory", "loss"],
        (
            [
                mode,
                duration(each.seconds),
                ratio(costs["literal"].seconds, each.seconds),
                megabytes(each.memory),
                f"{each.loss:.6g}",
            ]
            for mode, each in costs.items()
        ),
    )


def _case(setting: Setting) -> cases.Case:
    return cases.patches(setting, *setting.pick((8, 64), (2, 16)))
