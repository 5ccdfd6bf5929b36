"""A test that asks for ``gpu`` runs in a second process, where the simulated device exists."""

import faulthandler
import importlib
import inspect
import multiprocessing
import traceback
import warnings
from concurrent.futures import ProcessPoolExecutor

import pytest
import torch

from tests.devices import simulated


@pytest.fixture(scope="session")
def gpu():
    """In the test itself this is the device."""
    if not simulated.is_supported():
        pytest.skip("this torch cannot register a device from Python")
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, simulated.register) as process:
        yield process


def pytest_pyfunc_call(pyfuncitem):
    test = pyfuncitem.function
    arguments = {name: pyfuncitem.funcargs[name] for name in inspect.signature(test).parameters}
    if "gpu" not in arguments:
        return None
    process = arguments.pop("gpu")
    if failure := process.submit(_run, test.__module__, test.__name__, arguments).result():
        pytest.fail(failure, pytrace=False)
    return True


def _run(module, name, arguments):
    """Return the traceback of a test that fails. TF32 is off unless the test turns it on."""
    test = getattr(importlib.import_module(module), name)
    faulthandler.enable()
    torch.manual_seed(0)
    simulated.CALLS.clear()
    torch.backends.cuda.matmul.fp32_precision = "none"  # Compiling under TF32 leaves that on.
    try:
        with warnings.catch_warnings(action="ignore"), torch.backends.flags("ieee"):
            test(gpu=torch.device(simulated.NAME, 0), **arguments)
    except (Exception, pytest.fail.Exception):
        return traceback.format_exc()
    return None
