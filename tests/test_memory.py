"""How much memory a device has, and how much a call takes. ``devices/`` has the results."""

import weakref

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from torchcsc import MaskedCSC, memory
from torchcsc.restoration import tiles
from torchcsc.solvers import driver


@pytest.fixture
def gpu(monkeypatch):
    """Calling it sends all later work down the paths for a GPU."""
    return lambda: monkeypatch.setattr(torch.Tensor, "is_cpu", False, raising=False)


class Watch(TorchDispatchMode):
    """The most bytes that the results of operations held at once."""

    def __init__(self):
        super().__init__()
        self.sizes, self.peak = weakref.WeakKeyDictionary(), 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **kwargs or {})
        for tensor in filter(torch.is_tensor, tree_leaves(result)):
            self.sizes[tensor.untyped_storage()] = tensor.untyped_storage().nbytes()
        # A GPU copies the input of an inverse FFT, since cuFFT overwrites it.
        copied = (
            args[0].nbytes if function is torch.ops.aten._fft_c2r.default and result.is_meta else 0
        )
        self.peak = max(self.peak, sum(self.sizes.values()) + copied)
        return result


def test_a_large_gpu_takes_a_photograph_whole(monkeypatch):
    monkeypatch.setattr(tiles, "free_memory", lambda device: 80 * 10**9)
    assert tiles.default_memory(torch.device("cuda"), 2) == 40 * 10**9
    assert tiles.default_memory(torch.device("cpu"), 2) == tiles.CPU_MEMORY


@pytest.mark.parametrize("gpus", [1, 2, 3, 4])
@pytest.mark.parametrize("named", [False, True])
def test_processes_that_share_a_gpu_share_its_memory(monkeypatch, gpus, named):
    """Four processes take the GPUs in turn, or are all told to use the first."""
    monkeypatch.setattr(tiles, "free_memory", lambda device: 48 * 10**9)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: gpus)
    monkeypatch.setenv("LOCAL_WORLD_SIZE", "4")
    budgets = [0] * gpus
    for rank in range(4):
        monkeypatch.setenv("LOCAL_RANK", str(rank))
        index = 0 if named else rank % gpus
        budgets[index] += tiles.default_memory(torch.device("cuda", index), 2)
    assert max(budgets) < 48 * 10**9 if named else max(budgets) == 24 * 10**9


@pytest.mark.slow
@pytest.mark.parametrize("device", ["cpu", "gpu"])
@pytest.mark.parametrize("backward", [None, "unroll", "checkpoint", "implicit"])
@pytest.mark.parametrize("channels", [1, 3, 16])
@pytest.mark.filterwarnings("ignore::torchcsc.ConvergenceWarning")
def test_the_memory_estimate_is_near_the_peak(gpu, monkeypatch, device, backward, channels):
    estimates, watch = [], Watch()
    monkeypatch.setattr(driver, "require_memory", lambda needed, *_: estimates.append(needed))
    monkeypatch.setattr("torchcsc.backends.fourier.CHUNK_BYTES", 1)  # as for a large image
    sizes = {"in_channels": channels, "out_channels": 32, "kernel_size": 3 if channels > 4 else 8}
    layer = MaskedCSC(iterations=9, backward=backward or "unroll", **sizes)
    layer.backend = "auto" if channels > 4 else "fft"
    if device == "gpu":
        gpu()
    with watch, torch.set_grad_enabled(backward is not None):
        codes = layer(torch.rand(2, channels, 40, 40))
        if backward:
            codes.sum().backward()
    assert 0.8 < estimates[0] / watch.peak < 1.3


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["fft", "triton"])
@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize("batch", [1, 4])
@pytest.mark.parametrize("options", [{}, {"tol": 1e-3}, {"method": "fista"}], ids=str)
def test_the_estimate_covers_the_peak_on_a_gpu(monkeypatch, backend, channels, batch, options):
    estimates, watch = [], Watch()
    monkeypatch.setattr(driver, "require_memory", lambda needed, *_: estimates.append(needed))
    monkeypatch.setattr(driver, "has_values", lambda *_: True)
    monkeypatch.setattr(torch.Tensor, "__bool__", lambda _: False)
    sizes = {"in_channels": channels, "out_channels": 97, "kernel_size": 16, "device": "meta"}
    layer = MaskedCSC(iterations=27, backend=backend, learn=(), **sizes, **options)
    with watch:
        layer.solve(torch.empty(batch, channels, 512, 512, device="meta"), psf=torch.ones(7, 7))
    assert 1 <= estimates[0] / watch.peak < 1.3


@pytest.mark.parametrize("version", [1, 2])
def test_the_tightest_control_group_counts_with_its_siblings(tmp_path, monkeypatch, version):
    limit, used = (
        ("memory.max", "memory.current")
        if version == 2
        else ("memory.limit_in_bytes", "memory.usage_in_bytes")
    )
    kind = "cgroup2 cgroup2 rw" if version == 2 else "cgroup cgroup rw,memory"
    (tmp_path / "cgroup").write_text(("0:" if version == 2 else "4:memory") + ":/job/step\n")
    (tmp_path / "mountinfo").write_text(f"30 20 0:26 / {tmp_path}/fs rw shared:4 - {kind}\n")
    for group, values in {"job": (9000, 7000), "job/step": (8000, 1000)}.items():
        (tmp_path / "fs" / group).mkdir(parents=True)
        for name, value in zip((limit, used), values, strict=True):
            (tmp_path / "fs" / group / name).write_text(f"{value}\n")
    monkeypatch.setattr(memory, "PROCESS", tmp_path)
    assert memory.free_memory(torch.device("cpu")) == 2000
    with pytest.raises(MemoryError, match="TORCHCSC_NO_MEMORY_CHECK"):
        memory.require_memory(2**30, torch.device("cpu"), "this", "do less")
    monkeypatch.setenv("TORCHCSC_NO_MEMORY_CHECK", "1")
    memory.require_memory(2**30, torch.device("cpu"), "this", "do less")
