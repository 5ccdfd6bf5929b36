"""Settings shared by the tests and by the examples in docstrings and docs."""

import os
from pathlib import Path
from typing import Any

import pytest
import torch
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")
os.environ.setdefault("MPLBACKEND", "Agg")
if "PYTEST_XDIST_WORKER" in os.environ:
    os.environ["OMP_NUM_THREADS"] = "1"
    torch.set_num_threads(1)


@pytest.fixture(autouse=True)
def _seeded(request: pytest.FixtureRequest, doctest_namespace: dict[str, Any]) -> None:
    """Every test starts from one seed, and examples write into a folder of their own."""
    torch.manual_seed(0)
    if isinstance(request.node, pytest.DoctestItem):
        folder: Path = request.getfixturevalue("tmp_path")
        request.getfixturevalue("monkeypatch").chdir(folder)
        doctest_namespace["torch"] = torch


def pytest_collection_modifyitems(items: list[pytest.Item]) -> None:
    """The slowest test starts first, so that no worker ends up waiting for it."""
    items.sort(key=lambda item: item.name != "test_the_default_deblur_in_onnxruntime")
