"""Registering an operator with torch, and launching its kernel."""

from collections.abc import Callable
from importlib import import_module
from typing import Any

import torch


def operator(allocate: Callable[..., Any]) -> Callable[[Callable[..., Any]], Any]:
    """Register the decorated function, so that ``torch.compile`` keeps it as one call.

    ``allocate`` takes the same arguments and returns empty results, which gives their shapes.
    """

    def register(function: Callable[..., Any]) -> Any:
        # torch.library.custom_op would import the compiler at the first call, which takes a second.
        name = function.__name__.strip("_")
        schema = torch.library.infer_schema(function, mutates_args=())
        torch.library.define(f"torchcsc::{name}", schema)
        torch.library.impl(f"torchcsc::{name}", "default", function)
        torch.library.register_fake(f"torchcsc::{name}", allocate)
        return getattr(torch.ops.torchcsc, name).default

    return register


def launch(name: str, programs: int, *arguments: Any, **constants: Any) -> None:
    """Run so many programs of a kernel in ``kernels.py``, on the device of the first argument."""
    try:
        kernel = getattr(import_module("torchcsc.gpu.kernels"), name)
    except ImportError as error:
        raise ValueError(f"backend='triton' cannot run: {error}; use 'auto' or 'fft'") from error
    if programs:
        with torch.cuda.device_of(arguments[0]):
            kernel[(programs,)](*arguments, **constants)
