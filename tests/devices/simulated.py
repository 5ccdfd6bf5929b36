"""A simulated GPU, which computes on the CPU and refuses what CUDA or Apple's MPS refuses.

Its tensors are plain tensors on torch's PrivateUse1 device, whose storage points at the CPU's
memory. It rounds to TF32 wherever torch's settings allow CUDA to, has a generator of its own,
and has no autocast. Registering it cannot be undone and makes it torch's accelerator, so it needs a
process of its own.

The refusals of MPS are those of torch 2.9, the oldest that is supported. They follow its
``native_functions.yaml``, ``torch/testing/_internal/common_mps.py`` and error messages.
"""

import re
from contextlib import contextmanager, nullcontext
from functools import cache, partial

import torch
from torch import Tensor
from torch.utils import backend_registration

NAME = "simulated"

_GENERATOR = torch.Generator()
_LIBRARIES = []  # The kernels stay registered for as long as these live.
_WIDE = (torch.float64, torch.complex128)
_NOT_ON_MPS = re.compile(
    r"_?linalg_(eig.*|svd|qr|lstsq|lu|lu_solve|ldl_.*|matrix_exp|householder_product)"
    r"|cholesky_inverse|_cholesky_solve_helper|geqrf|ormqr|vdot|_cdist_backward|_pdist_.*"
    r"|grid_sampler_.d_backward|_upsample_.*_aa_backward|_?adaptive_(avg|max)_pool3d.*"
    r"|poisson|binomial|_standard_gamma|log_normal|cauchy|geometric|logspace|heaviside|frexp"
    r"|mode|take|put|index_reduce|unique_dim|nonzero_static|gcd|lcm"
    r"|special_(erfcx|ndtri|log_ndtr|airy_ai)"
)
_NOT_COMPLEX_ON_MPS = re.compile(
    r"_?linalg_.*|.*cholesky.*|triangular_solve|norm|cumsum|cumprod|gather|scatter.*|index_fill"
    r"|repeat|baddbmm|addbmm|nansum|grid_sampler_.d|upsample_.*|.*_pool.d"
)
_PRODUCTS = {"mm": 0, "bmm": 0, "addmm": 1, "baddbmm": 1, "addbmm": 1}  # with the first factor
_INDEXING = ("index", "index_put", "_index_put_impl")  # They take their indices from the CPU too.
# These change only a tensor's description, which the CPU's kernels do for any device.
_VIEWS = ("as_strided", "view", "_reshape_alias", "unfold", "view_as_real", "view_as_complex")
_CPU = torch._C.DispatchKeySet(torch._C.DispatchKey.CPU)
_SET = torch.ops.aten.set_.source_Storage_storage_offset


class _Module(getattr(backend_registration, "_DummyBackendModule", object)):
    """What ``torch.simulated`` offers."""

    def get_amp_supported_dtype(self):
        return [torch.float16, torch.bfloat16]

    def get_rng_state(self, device=None):
        return _GENERATOR.get_state()

    def set_rng_state(self, state, device=None):
        _GENERATOR.set_state(state)

    def manual_seed(self, seed):
        _GENERATOR.manual_seed(seed ^ 1)  # Its numbers are not the CPU's.

    manual_seed_all = manual_seed

    def _is_in_bad_fork(self):
        return False

    def device(self, device):
        return nullcontext()


def is_supported():
    return hasattr(backend_registration, "_setup_privateuseone_for_python_backend")


def register():
    backend_registration._setup_privateuseone_for_python_backend(NAME, _Module())
    torch.autograd.set_multithreading_enabled(False)
    aten = torch.library.Library("aten", "IMPL")
    _LIBRARIES.append(aten)
    kernels = {
        "empty.memory_format": partial(_empty, torch.empty),
        "empty_strided": partial(_empty, torch.empty_strided),
        "_copy_from": _copy,
        "resize_": _resize,
    }
    has_kernel = torch._C._dispatch_has_kernel_for_dispatch_key
    for full in torch._C._dispatch_get_all_op_names():
        space, _, name = full.partition("::")
        if space != "aten" or name in kernels:
            continue
        base, _, overload = name.partition(".")
        whole = base in ("convolution", "convolution_backward", "repeat") and not overload
        if whole or (has_kernel(full, "CPU") and not has_kernel(full, "CompositeImplicitAutograd")):
            operation = getattr(getattr(torch.ops.aten, base), overload or "default")
            if base in (*_VIEWS, "set_", "is_set_to"):
                kernels[name] = partial(operation.redispatch, _CPU)
            else:
                kernels[name] = partial(_run, operation, base.removesuffix("_"))
    for name, kernel in kernels.items():
        aten.impl(name, kernel, "PrivateUse1")
    for key in ("Conjugate", "Negative"):  # torch resolves these by copying, which would recurse.
        aten.impl("_copy_from", torch.library.fallthrough_kernel, key)


def _on_host(tensor):
    """A tensor on the CPU that shares the memory of ``tensor``."""
    if tensor.is_cpu:
        return tensor
    host = torch.empty(0, dtype=tensor.dtype)
    host.set_(tensor.untyped_storage().host, tensor.storage_offset(), tensor.shape, tensor.stride())
    return _with_signs(host, tensor)


def _on_device(tensor, result=None):
    """Make ``result``, or a new tensor on the device, share the memory of ``tensor``."""
    if tensor.dtype in _WIDE:
        raise TypeError("MPS does not support float64")
    if result is None:
        result = torch._C._acc.create_empty_tensor((0,), tensor.dtype)
    host = tensor.untyped_storage()
    storage = torch._C._construct_storage_from_data_pointer(
        host.data_ptr(), result.device, host.nbytes()
    )
    storage.host = host
    _SET.redispatch(_CPU, result, storage, tensor.storage_offset(), tensor.shape, tensor.stride())
    return _with_signs(result, tensor)


def _with_signs(alias, tensor):
    """torch conjugates and negates lazily, by flags beside the storage."""
    torch._C._set_conj(alias, tensor.is_conj())
    torch._C._set_neg(alias, tensor.is_neg())
    return alias


def _empty(build, *sizes, **options):
    """Fresh memory holds NaN, so that reading it shows."""
    tensor = build(*sizes, **options | {"device": "cpu", "pin_memory": False})
    tensor.untyped_storage().fill_(255 * (tensor.is_floating_point() or tensor.is_complex()))
    return _on_device(tensor)


def _resize(tensor, size, memory_format=None):
    return _on_device(_on_host(tensor).resize_(size, memory_format=memory_format), tensor)


def _copy(source, target, non_blocking=False):
    if target.dtype in _WIDE:  # Some versions of torch raise, and some write nothing.
        raise TypeError("MPS cannot copy into float64 on the CPU")
    _on_host(target).copy_(_on_host(source))
    return target


def _each(change, value):
    if isinstance(value, list | tuple):
        return type(value)(_each(change, x) for x in value)
    return change(value) if isinstance(value, Tensor) else value


def _run(operation, name, *args, **options):
    """Check an operation, run it on the CPU, and put its results on the device."""
    pairs = []

    def lowered(tensor):
        pairs.append((tensor, _on_host(tensor)))
        return pairs[-1][1]

    def raised(result):
        given = next((x for x, host in pairs if host is result), None)
        return _on_device(result) if given is None else given

    _check_devices(operation, name, args, options)
    args = list(_each(lowered, args))
    options = {key: _each(lowered, value) for key, value in options.items()}
    if "device" in options:
        options["device"] = "cpu"
    _check_mps(name, args, any(x.is_complex() for x, _ in pairs))
    _check_cuda(operation, name, args)
    _round_to_tf32(name, args)
    is_random = torch.Tag.nondeterministic_seeded in operation.tags
    if not all(torch.is_tensor(args[place]) for place in _tensor_places(operation)):
        operation = operation.overloadpacket  # torch hands over a wrapped number as a plain one.
    with _own_generator() if is_random else nullcontext():
        results = operation(*args, **options)
    for given, host in pairs:
        if given.shape != host.shape:  # It was an empty ``out``.
            _on_device(host, given)
    return _each(raised, results)


@contextmanager
def _own_generator():
    with torch.random.fork_rng(devices=[], device_type="cpu"):
        torch.set_rng_state(_GENERATOR.get_state())
        yield
        _GENERATOR.set_state(torch.get_rng_state())


@cache
def _tensor_places(operation):
    arguments = enumerate(operation._schema.arguments)
    return [place for place, x in arguments if str(x.type) == "Tensor" and not x.kwarg_only]


def _check_devices(operation, name, args, options):
    """Only elementwise operations read a number from a tensor on the CPU, and none writes one."""
    checked = [args[0], *args[2:]] if name in _INDEXING else [*args, *options.values()]
    numbers = torch.Tag.pointwise in operation.tags or name in (*_INDEXING, "fill", "masked_fill")
    written = options.get("out", args[0] if operation._schema.is_mutable else None)

    def check(tensor):
        if tensor.is_cpu and (tensor.ndim or not numbers or tensor is written):
            raise RuntimeError(f"{name} expected all tensors to be on the same device")

    _each(check, checked)


def _check_mps(name, args, is_complex):
    refusal = None
    if _NOT_ON_MPS.fullmatch(name):
        refusal = name
    elif is_complex and _NOT_COMPLEX_ON_MPS.fullmatch(name):
        refusal = f"complex {name}"
    elif name.startswith("grid_sampler") and (args[2] == 2 or args[3] == 1):
        refusal = "bicubic interpolation or border padding in grid_sample"
    elif name == "_adaptive_avg_pool2d":
        sizes = zip(args[0].shape[-2:], args[1], strict=True)
        if any(max(pair) % min(pair) for pair in sizes):
            refusal = "adaptive pooling between sizes that do not divide"
    if refusal:
        raise NotImplementedError(f"MPS does not support {refusal}")


def _check_cuda(operation, name, args):
    has_indices = len(operation._schema.returns) == 2
    if "median" in name and has_indices and torch.are_deterministic_algorithms_enabled():
        raise RuntimeError(f"{name} with indices has no deterministic implementation on CUDA")
    if name == "_fft_c2r":
        spectrum, axes, length = args[0], args[1], args[3]
        # The first and, at an even length, the last frequency of the half axis mirror themselves.
        edges = spectrum.index_select(axes[-1], torch.tensor([0, length // 2][: 2 - length % 2]))
        mirrored = torch.complex(edges.real, -edges.imag)
        for axis in axes[:-1]:
            mirrored = mirrored.flip(axis).roll(1, axis)
        if (edges - mirrored).norm() > 1e-4 * spectrum.norm():
            raise RuntimeError("cuFFT's result is undefined for a spectrum that is not Hermitian")


def _round_to_tf32(name, args):
    if name in _PRODUCTS:
        setting, places = torch.backends.cuda.matmul, (_PRODUCTS[name], _PRODUCTS[name] + 1)
    elif name.startswith("convolution"):
        setting, places = torch.backends.cudnn.conv, range(2 if name == "convolution" else 3)
    else:
        return
    if setting.fp32_precision == "tf32":
        for place in places:
            args[place] = _ten_bits(args[place])


def _ten_bits(tensor):
    if tensor.is_complex():
        return torch.complex(_ten_bits(tensor.real), _ten_bits(tensor.imag))
    if tensor.dtype != torch.float32:
        return tensor
    return ((tensor.resolve_neg().view(torch.int32) + 2**12) & -(2**13)).view(torch.float32)
