"""A test that asks for ``gpu`` runs in a second process, on the simulated device.

``TORCHCSC_TEST_DEVICE`` names a real one in its place, as ``make gpu`` does.
"""

import faulthandler
import importlib
import inspect
import multiprocessing
import os
import traceback
import warnings
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from functools import cache

import pytest
import torch

from tests.devices import simulated

DEVICE = os.environ.get("TORCHCSC_TEST_DEVICE", simulated.NAME)


@pytest.fixture(scope="session")
def gpu():
    """In the test itself this is the device."""
    if DEVICE == simulated.NAME and not simulated.is_supported():
        pytest.skip("this torch cannot register a device from Python")
    yield
    _process().shutdown()


@cache
def _process():
    start = simulated.register if DEVICE == simulated.NAME else None
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), start)


def pytest_pyfunc_call(pyfuncitem):
    test = pyfuncitem.function
    arguments = {name: pyfuncitem.funcargs[name] for name in inspect.signature(test).parameters}
    if "gpu" not in arguments:
        return None
    del arguments["gpu"]
    try:
        failure = _process().submit(_run, test.__module__, test.__name__, arguments).result()
    except BrokenProcessPool as error:
        failure = str(error)
    if failure:
        if "CUDA error" in failure or "Traceback" not in failure:  # The process is of no more use.
            _process().shutdown()
            _process.cache_clear()
        pytest.fail(failure, pytrace=False)
    return True


def _run(module, name, arguments):
    """Return the traceback of a test that fails. TF32 is off unless the test turns it on."""
    test = getattr(importlib.import_module(module), name)
    faulthandler.enable()
    torch.manual_seed(0)
    torch.backends.cuda.matmul.fp32_precision = "none"  # Compiling under TF32 leaves that on.
    try:
        with warnings.catch_warnings(action="ignore"), torch.backends.flags("ieee"):
            test(gpu=torch.device(DEVICE, 0), **arguments)
    except (Exception, pytest.fail.Exception):
        return traceback.format_exc()
    return None
