"""The benchmark at a tiny size: every section runs, and the rivals solve the same problem."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

pytest.importorskip("sporco")

SCRIPT = Path(__file__).parents[2] / "scripts" / "benchmark.py"


@pytest.mark.slow
def test_every_section_runs_and_the_solvers_agree():
    done = subprocess.run(
        [sys.executable, SCRIPT, "--quick", "--threads", "1", "--device", "cpu"],
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    sections = dict(part.split("\n", 1) for part in done.stdout.split("### ")[1:])
    assert len(sections) == 16

    def column(title, index):
        rows = [line for line in sections[title].splitlines() if line.startswith("|")][2:]
        return [row.split("|")[1:-1][index].strip() for row in rows]

    groups = [
        column("The paper's problem", -1)[:3],
        *(cell.split(" / ") for cell in column("Other shapes", -1)),
        column("A training step against the literal form", -1),
        re.search(
            r"itself is at (\S+) .* it at (\S+)\. ", sections["Time to the optimum"]
        ).groups(),
    ]
    assert len(groups) == 7
    for first, *others in groups:
        assert others
        assert list(map(float, others)) == pytest.approx([float(first)] * len(others), rel=1e-3)
    # FISTA reaches torchcsc's objective, so that the two minimise the same thing.
    assert column("Against FISTA on conv2d", 1)[0].isdigit()
