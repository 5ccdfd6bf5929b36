"""The Triton kernels without a GPU: interpreted, and compiled for two of them."""

import os
import re
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path
from unittest import mock

import pytest
import torch

from torchcsc import MaskedCSC, gpu, terms

needs_triton = pytest.mark.skipif(not find_spec("triton"), reason="Triton is not installed")


@needs_triton
@pytest.mark.slow
def test_under_the_interpreter():
    line = [sys.executable, "-m", "pytest", "-q", str(Path(__file__).with_name("interpreted.py"))]
    environment = os.environ | {"TRITON_INTERPRET": "1"}
    result = subprocess.run(line, env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr


def launch_each_variant():
    for filters, channels, dtype in (
        (97, 1, torch.cfloat),
        (64, 3, torch.cfloat),
        (2, 9, torch.cdouble),
    ):
        spectra, image = (torch.zeros(n, channels, 6, 301, dtype=dtype) for n in (filters, 1))
        gpu.synthesise(spectra, gpu.correlate(spectra, image), 1)
    maps, each = torch.zeros(2, 3, 16, 16), torch.zeros(1, 3, 1, 1)
    gpu.shrink(maps, maps, each, each, 1.8, False, False)
    gpu.shrink(maps, maps, each, maps, 1.0, True, True)
    gpu.shrink(*(x.double() for x in (maps, maps, each, each)), 1.8, False, True)
    for width, colours in ((gpu.WIDEST, 3), (gpu.WIDEST, 1), (20, 3)):
        dense, features, means = (torch.zeros(1, n, 12, 20) for n in (48, width, 3))
        images, flags = [torch.zeros(1, colours, 24, 40)] * 3, torch.zeros(1, 2, 24, 40)
        units, weights = torch.zeros(1, 96, 1, 1), torch.zeros(width, 140)
        seen = dense, units[:, :48], means, images, torch.zeros(1, 3), flags
        gpu.read_codes(
            *seen, weights, torch.zeros(1, width), features if colours > 1 else None, 0.7
        )
        heads, means = (
            (torch.zeros(96, width), torch.zeros(96), units),
            means[:, : 3 * (width != 20)],
        )
        gpu.shrink_codes(dense, features, *heads, means, means, 2.0 * (width != 20))


@needs_triton
@pytest.mark.slow
@pytest.mark.parametrize("capability", [80, 90])
def test_the_kernels_compile_without_spilling_registers(capability, tmp_path, monkeypatch):
    import triton
    from triton.backends.compiler import GPUTarget

    from torchcsc.gpu import kernels

    driver, compiled = mock.Mock(), []
    driver.active.get_current_target.return_value = GPUTarget("cuda", capability, 32)
    driver.active.get_current_device.return_value = capability
    monkeypatch.setattr(sys.modules["triton.runtime.jit"], "driver", driver)
    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))

    def build(name, programs, *arguments, **constants):
        compiled.append(getattr(kernels, name).warmup(*arguments, grid=(programs,), **constants))

    monkeypatch.setattr("torchcsc.gpu.code_step.launch", build)
    monkeypatch.setattr("torchcsc.gpu.coder.launch", build)
    launch_each_variant()
    assert len({kernel.name for kernel in compiled}) == 4
    for kernel in compiled:
        (tmp_path / "kernel.cubin").write_bytes(kernel.asm["cubin"])
        line = [triton.knobs.nvidia.cuobjdump.path, "-res-usage", tmp_path / "kernel.cubin"]
        usage = dict(re.findall(r"(\w+):(\d+)", subprocess.check_output(line, text=True)))
        assert (usage["STACK"], usage["LOCAL"]) == ("0", "0"), f"{kernel.name} uses {usage}"
        assert kernel.metadata.shared <= 64 * 1024


@pytest.mark.parametrize(
    ("options", "reason"),
    [({}, "needs CUDA"), ({"penalty": terms.ElasticNet(0.1)}, "ℓ1 penalty alone")],
)
def test_what_the_kernels_cannot_do_is_refused_with_the_reason(options, reason):
    layer = MaskedCSC(torch.randn(2, 1, 3, 3), backend="triton", **options)
    with pytest.raises(ValueError, match=f"backend='triton' cannot run: .*{reason}"):
        layer(torch.randn(1, 8, 8))
