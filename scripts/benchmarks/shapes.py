"""One iteration on signals of other shapes."""

from benchmarks import cases, ours, peer
from benchmarks.report import duration, ratio, table
from benchmarks.setting import Setting

RHO, ITERATIONS = 5.0, 8


def run(setting: Setting) -> str:
    shapes = {
        "batch of 32×32 images": cases.patches(setting, setting.pick(64, 2), 32),
        "colour image": cases.colour(setting),
        "1-D signal": cases.long_signal(setting),
        "volume": cases.volume(setting),
    }
    rows = []
    for name, case in shapes.items():
        sporco = peer.run(case, ITERATIONS, RHO)
        fft, auto = (
            ours.run(case, ITERATIONS, ours.like_sporco(RHO) | {"backend": backend})
            for backend in ("fft", "auto")
        )
        rows.append(
            [
                name,
                "×".join(map(str, case.codes_shape)),
                duration(sporco.seconds),
                f"{duration(fft.seconds)} ({ratio(sporco.seconds, fft.seconds)})",
                f"{duration(auto.seconds)} ({ratio(sporco.seconds, auto.seconds)}, {auto.backend})",
                " / ".join(f"{each.objective:.6g}" for each in (sporco, fft, auto)),
            ]
        )
    return table(
        "Other shapes",
        f"One of the first {ITERATIONS} iterations, the same for all three, at ρ = {RHO:g}.",
        ["signal", "codes", "SPORCO", "fft", "auto", "objectives"],
        rows,
    )
