"""The benchmark at a tiny size: every section runs, and the rivals solve the same problem."""

import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

from tests.devices import simulated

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
    assert len(sections) == 23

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


@pytest.mark.slow
@pytest.mark.skipif(not simulated.is_supported(), reason="it needs the simulated GPU")
def test_the_gpu_report_is_rehearsed_with_its_peer():
    line = [sys.executable, SCRIPT.with_name("gpu.py"), "--device", "simulated"]
    done = subprocess.run([*line, "paper", "megapixel"], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    names = re.findall(r"^\| (.+?) \| [\d.,]+ m?s \|", done.stdout, re.MULTILINE)
    assert names[:6] == ["fft", "auto", "triton", "sporco.cupy", "plain torch", "default"]


@pytest.mark.slow
def test_a_part_of_the_gpu_report_that_hangs_is_stopped_and_the_rest_go_on(monkeypatch, capsys):
    monkeypatch.syspath_prepend(SCRIPT.parent)
    script = runpy.run_path(str(SCRIPT.with_name("gpu.py")))["main"].__globals__
    script["TEST_SECONDS"] = 0.5
    script["test_command"] = lambda: [sys.executable, "-c", "import time; time.sleep(99)"]
    monkeypatch.setattr(sys, "argv", ["gpu.py", "tests", "tests", "--device", "cpu"])
    assert script["main"]() == 1
    assert capsys.readouterr().out.count("stopped after") == 2
