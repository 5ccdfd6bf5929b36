import runpy
import sys
from pathlib import Path
from unittest import mock

SCRIPT = Path(__file__).parents[2] / "scripts" / "train.py"


def train(*arguments):
    """Run scripts/train.py in this process."""
    with mock.patch.object(sys, "argv", [str(SCRIPT), *map(str, arguments)]):
        runpy.run_path(str(SCRIPT), run_name="__main__")
