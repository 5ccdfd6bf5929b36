import re
import runpy
import sys
from pathlib import Path

import pytest

SCRIPT = Path(__file__).parents[2] / "scripts" / "classifier.py"


def test_both_networks_learn_the_digits(monkeypatch, capsys):
    pytest.importorskip("sklearn")
    monkeypatch.setattr(sys, "argv", [str(SCRIPT), "--epochs=3", "--seeds=1"])
    runpy.run_path(str(SCRIPT), run_name="__main__")
    plain, sparse, *_ = re.findall(r"`.*?\| ([\d.]+)%", capsys.readouterr().out)
    assert min(float(plain), float(sparse)) > 85
