"""Counting what work costs a GPU, on a real one, the simulated one or the meta device."""

import math
from collections import Counter
from contextlib import contextmanager
from unittest import mock

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

READING = {"_local_scalar_dense", "equal", "nonzero", "masked_select", "_linalg_check_errors"}
WRITING = {"copy_", "fill_", "zero_"}  # These do not read their first argument.
ALLOCATING = {"_unsafe_view", "lift_fresh", "resize_", "set_", "squeeze_", "unsqueeze_"}


class Cost(TorchDispatchMode):
    """Takes each operation for one launch, which reads its inputs and writes its results once.

    Attributes:
        calls: How often each operation ran on the device.
        launches, traffic: Kernels on the device, and the bytes that they moved.
        waits: The names of the operations for which the host had to wait, copies included.
        crossed, host_traffic: The bytes that went to or from the device, and that the host moved.
    """

    def __init__(self):
        super().__init__()
        self.calls, self.waits = Counter(), []
        self.launches = self.traffic = self.crossed = self.host_traffic = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result, name = function(*args, **kwargs or {}), function.overloadpacket.__name__
        if not (function.is_view or "empty" in name or name in ALLOCATING):
            self._count(name, args, result)
        return result

    def _count(self, name, args, result):
        inputs, outputs = (list(filter(torch.is_tensor, tree_leaves(x))) for x in (args, result))
        on_host = {x.is_cpu for x in inputs + outputs}
        read = (
            [] if name.startswith("new_") or name.endswith("_like") else inputs[name in WRITING :]
        )
        launches, traffic = 1, _bytes(read + outputs)
        if name in ("index", "index_select", "gather"):
            traffic = 2 * _bytes(outputs)
        if name.startswith("_fft"):
            # There is a pass for each axis, a copy of what cuFFT would overwrite, and the scaling.
            extra = inputs * (name == "_fft_c2r") + outputs * bool(args[2])
            launches, traffic = (
                len(args[1]) + len(extra),
                len(args[1]) * traffic + 2 * _bytes(extra),
            )
        if False not in on_host:
            self.host_traffic += traffic
            return
        self.calls[name] += 1
        self.launches, self.traffic = self.launches + launches, self.traffic + traffic
        crosses = name in ("copy_", "_to_copy") and True in on_host
        self.crossed += crosses * _bytes(outputs)
        indexes = name.startswith("index") and isinstance(args[1], list)
        # Booleans must be counted before the result can be sized, and indices must be copied over.
        indices = [x for x in args[1] if x is not None] if indexes else []
        if crosses or name in READING or any(x.dtype == torch.bool or x.is_cpu for x in indices):
            self.waits.append(name)


def _bytes(tensors):
    """An axis that is only broadcast is read once."""
    shapes = (zip(x.shape, x.stride(), strict=True) for x in tensors)
    counts = (math.prod(n for n, stride in shape if stride) for shape in shapes)
    return sum(count * x.element_size() for count, x in zip(counts, tensors, strict=True))


def captured(function, device):
    """Return a function that gives the result of ``function`` from a CUDA graph.

    Any other device calls it again as if it were being captured, when nothing may wait.
    """
    function()
    if device.type == "cuda":
        with torch.cuda.graph(graph := torch.cuda.CUDAGraph()):
            result = function()
        return lambda: (graph.replay(), result)[1]

    def replay():
        with _capturing(), Cost() as cost:
            result = function()
        assert not cost.waits, f"a graph cannot hold {cost.waits}"
        return result

    return replay


@contextmanager
def _capturing():
    is_cuda = property(lambda tensor: not tensor.is_cpu)
    with (
        mock.patch.object(torch.Tensor, "is_cuda", is_cuda, create=True),
        mock.patch.object(torch.cuda, "is_current_stream_capturing", return_value=True),
    ):
        yield
