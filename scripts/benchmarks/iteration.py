"""The cost of one iteration on the paper's problem."""

from functools import cache

import torch

from benchmarks import cases, ours, peer
from benchmarks.measure import Run, in_fresh_process, timed
from benchmarks.report import duration, megabytes, ratio, table
from benchmarks.setting import Setting

RHO = 1.0
PEER_ITERATIONS = 7


@cache
def sporco_on_paper(setting: Setting) -> Run:
    return in_fresh_process(setting, peer.run, cases.paper(setting), PEER_ITERATIONS, RHO)


def paper(setting: Setting) -> str:
    case, sporco = cases.paper(setting), sporco_on_paper(setting)
    same, count = ours.like_sporco(RHO), setting.pick(100, 3)

    def row(name: str, run: Run, objective: float | None = None) -> list[str]:
        return [
            name,
            duration(run.seconds),
            ratio(sporco.seconds, run.seconds),
            megabytes(run.memory),
            ratio(sporco.memory, run.memory),
            "" if objective is None else f"{objective:.6g}",
        ]

    fft = in_fresh_process(setting, ours.run, case, PEER_ITERATIONS, same | {"backend": "fft"})
    fixed = in_fresh_process(setting, ours.run, case, count, same)
    default = in_fresh_process(setting, ours.run, case, count, {})
    sharp = in_fresh_process(setting, ours.run, case._replace(psf=None), count, {})
    objective = ours.run(case, PEER_ITERATIONS, same).objective
    pairs = [(sporco.seconds, default.seconds)]
    for _ in range(setting.pick(3, 1)):
        theirs = in_fresh_process(setting, peer.run, case, PEER_ITERATIONS, RHO)
        pairs.append((theirs.seconds, ours.run(case, count, {}).seconds))
    pairs.sort(key=lambda pair: pair[0] / pair[1])
    return table(
        "The paper's problem",
        f"{case.describe()}. Over {len(pairs)} runs in turn with SPORCO, default settings are "
        f"{ratio(*pairs[0])} to {ratio(*pairs[-1])} as fast.",
        ["solver", "iteration", "faster", "peak memory", "less", "objective"],
        [
            row(f"SPORCO, ρ = {RHO:g}", sporco, sporco.objective),
            row("fft, SPORCO's iterates", fft, fft.objective),
            row(f"{fixed.backend}, SPORCO's iterates", fixed, objective),
            row(f"{default.backend}, default settings", default),
            row(f"{sharp.backend}, default settings, no PSF", sharp),
        ],
    )


def limits(setting: Setting) -> str:
    case, count = cases.paper(setting), setting.pick(40, 3)
    usual = ours.run(case, count, {})
    torch.set_num_threads(1)
    single = ours.run(case, count, {})
    torch.set_num_threads(setting.threads)
    codes = torch.ones(case.codes_shape)
    floor = timed(codes.neg_, repeats=9)
    dense = case._replace(lam=1e-9)
    tiled, fft = (ours.run(dense, 6, {"backend": name}) for name in ("auto", "fft"))
    rows = [
        (f"{usual.backend}, threads: {setting.threads}", usual),
        (f"{single.backend}, one thread", single),
        (f"{tiled.backend}, λ = {dense.lam:g}", tiled),
        (f"fft, λ = {dense.lam:g}", fft),
    ]
    return table(
        "Threads, dense codes and the memory floor",
        f"The paper's problem with default settings. The floor, one read and write of the codes, "
        f"is {duration(floor)}.",
        ["run", "non-zero codes", "iteration", "over the first row", "over the floor"],
        (
            [
                name,
                f"{run.density:.1%}",
                duration(run.seconds),
                ratio(run.seconds, usual.seconds),
                ratio(run.seconds, floor),
            ]
            for name, run in rows
        ),
    )
