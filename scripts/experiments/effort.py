"""How much work the experiments do."""

from typing import NamedTuple


class Effort(NamedTuple):
    early: int  # iterations of sparse coding at which results are also reported
    iterations: int  # of sparse coding
    tv_iterations: int
    components: int  # of EPLL's mixture
    patches: int  # that it is fitted to
    em_steps: int
    crops: int  # of training photographs, on which the baselines' weights are chosen
    crop: int  # their width
    demo: int  # the width of the piece of the demo photograph


FULL = Effort(
    early=100,
    iterations=500,
    tv_iterations=200,
    components=40,
    patches=100_000,
    em_steps=30,
    crops=8,
    crop=64,
    demo=160,
)
QUICK = Effort(
    early=10,
    iterations=30,
    tv_iterations=30,
    components=4,
    patches=2000,
    em_steps=3,
    crops=1,
    crop=24,
    demo=32,
)
