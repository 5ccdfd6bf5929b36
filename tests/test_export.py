"""Tracing, torch.func and ONNX: each works, or is refused by name."""

import pytest
import scipy.ndimage
import torch
from skimage.data import astronaut

from tests.oracles import filters, randn
from torchcsc import Deblur, MaskedCSC, gaussian_psf


def in_onnxruntime(module, example, given):
    runtime = pytest.importorskip("onnxruntime")
    program = torch.onnx.export(module.eval(), (example,), verbose=False, optimize=False)
    session = runtime.InferenceSession(program.model_proto.SerializeToString())
    return torch.from_numpy(session.run(None, {session.get_inputs()[0].name: given.numpy()})[0])


@pytest.mark.parametrize(
    ("channels", "options"), [(1, {}), (3, {}), (8, {"method": "fista", "stride": 2})], ids=str
)
@pytest.mark.slow
def test_a_layer_in_onnxruntime(channels, options):
    layer = MaskedCSC(filters(4, channels, 5, 5, dtype=torch.float32), iterations=3, **options)
    example, signal = torch.rand(2, 1, channels, 14, 16)
    torch.testing.assert_close(
        in_onnxruntime(layer, example, signal), layer(signal), atol=1e-4, rtol=0
    )


@pytest.mark.slow
def test_the_default_deblur_in_onnxruntime():
    blurred = scipy.ndimage.gaussian_filter(astronaut()[80:122, 180:230] / 255, (1, 1, 0))
    image = torch.from_numpy(blurred).float().permute(2, 0, 1)[None] + torch.randn(42, 50) / 200
    deblur = Deblur(gaussian_psf(1.0))
    exported = in_onnxruntime(deblur, torch.rand(image.shape), image.contiguous())
    torch.testing.assert_close(exported, deblur(image), atol=1e-3, rtol=0)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore::DeprecationWarning")
def test_jit_trace():
    layer = MaskedCSC(filters(4, 2, 3, 3), iterations=4)
    traced, signal = torch.jit.trace(layer, randn(1, 2, 8, 9)), randn(1, 2, 8, 9, seed=5)
    torch.testing.assert_close(traced(signal), layer(signal))
    layer.tol = 1e-3
    with pytest.raises(ValueError, match="use tol=None"):
        torch.jit.trace(layer, signal)


@pytest.mark.parametrize("backward", ["unroll", "checkpoint"])
def test_func_grad_under_vmap(backward):
    layer = MaskedCSC(filters(4, 1, 3, 3), iterations=5, backward=backward)
    signals = randn(3, 1, 7, 8).requires_grad_()
    each = torch.vmap(torch.func.grad(lambda x: layer(x).square().sum()))(signals.detach())
    torch.testing.assert_close(each, *torch.autograd.grad(layer(signals).square().sum(), signals))


def test_implicit_gradients_refuse_what_they_cannot_do():
    layer = MaskedCSC(filters(2, 1, 3), 0.3, iterations=2000, tol=1e-8, backward="implicit")
    signal = randn(1, 1, 9).requires_grad_()
    (first,) = torch.autograd.grad(layer(signal).pow(3).sum(), signal, create_graph=True)
    with pytest.raises(RuntimeError, match="no second derivative; use 'unroll'"):
        torch.autograd.grad(first.square().sum(), signal)
    layer.tol = None
    with pytest.raises(ValueError, match=r"torch\.func.*use backward='unroll'"):
        torch.func.grad(lambda x: layer(x).sum())(signal.detach())
    with torch.no_grad():
        layer.iterations = 5
        torch.testing.assert_close(torch.vmap(layer)(signal), layer(signal))
