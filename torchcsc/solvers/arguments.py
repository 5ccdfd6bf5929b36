"""From a caller's signal, mask and operator to a checked problem on a padded grid."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchcsc import checks
from torchcsc.backends.conv import suits_convolution
from torchcsc.ops.boundary import Window, fast_window, padded_window
from torchcsc.ops.complex_maps import real_filters, to_real
from torchcsc.ops.fourier import spectrum
from torchcsc.ops.geometry import Geometry
from torchcsc.ops.sampling import Sampling, tiled
from torchcsc.ops.scales import Layout, Scales, split_scales
from torchcsc.ops.statistics import per_sample
from torchcsc.parameters import term_of
from torchcsc.physics.local import Operator
from torchcsc.runtime import has_values, working_dtype
from torchcsc.solvers.data_term import DataTerm
from torchcsc.solvers.measurement import Measurement
from torchcsc.solvers.methods import METHODS
from torchcsc.solvers.objective import Problem
from torchcsc.solvers.prediction import predict_hidden
from torchcsc.solvers.reduction import reduced
from torchcsc.solvers.starts import Start, first_guess
from torchcsc.terms import FIDELITIES, Fidelity, Modulus, Penalty, Poisson, Squares


class Observation(NamedTuple):
    """A measurement with its operator and mask, as a problem on the padded grid."""

    problem: Problem
    window: Window
    guess: Tensor  # at the signal, on the whole grid
    batched: bool
    noise: Tensor | None = None  # its standard deviation in each sample, for an unrolled network
    code_dtype: torch.dtype | None = None  # a narrower one, under autocast

    def lam_on_grid(self, lam: Tensor) -> Tensor:
        """Shape λ as a factor on the sparsity. It is a number, one for each sample, or a map."""
        problem, batch = self.problem, len(self.guess)
        if lam.ndim == 1:
            checks.one_or_each("lam", len(lam), batch)
            lam = per_sample(lam, self.guess)
        window = problem.geometry.of_codes(self.window)
        lam = _on_grid("lam", lam.to(self.guess.dtype), batch, problem.filter_count(), window)
        return lam.repeat_interleave(2, 1) if problem.is_complex() and lam.shape[1] > 1 else lam

    def gradient(self, image: Tensor) -> Tensor:
        """Return the gradient of ``½‖W(A image − s)‖²``, for an image on the padded grid."""
        data = self.problem.data
        return data.H_adjoint(data.gradient(data.H(image)))


def check_padding(padding: Any) -> int | str:
    if isinstance(padding, str):
        if padding != "auto":
            raise ValueError(f"padding must be 'auto' or an integer, got {padding!r}")
        return padding
    return checks.integer("padding", padding, 0)


def check_fidelity(fidelity: Any) -> Fidelity:
    if isinstance(fidelity, Fidelity):
        return fidelity
    if not isinstance(fidelity, str):
        raise TypeError(f"fidelity must be a name or a terms.Fidelity, got {fidelity!r}")
    return FIDELITIES[checks.option("fidelity", fidelity, FIDELITIES)]


class Formulation(NamedTuple):
    """The options that decide the problem and its grid."""

    padding: int | str  # a width, "auto", or "least" for only the codes that touch the signal
    init: Start
    method: str = "md"
    nonnegative: bool = False
    geometry: Geometry = Geometry()
    fidelity: Fidelity = FIDELITIES["l2"]
    penalty: Penalty | None = None
    tight: bool = False  # whether small filters on many channels get the smallest grid
    backend: str = "auto"
    unpadded: bool = False  # whether images need no padding, if there is no PSF or operator


def checked_form(layer: Any, method: str, dilation: Any = 1) -> Formulation:
    """Check the options that ``MaskedCSC`` and ``UnrolledCSC`` share. The grid is left to them."""
    count, ndim = sum(n for n, _ in layer._layout), len(layer._layout[0][1])
    geometry = Geometry(
        checks.for_each_axis("stride", layer.stride, ndim),
        checks.for_each_axis("dilation", dilation, ndim),
        checks.integer("groups", layer.groups, 1),
    )
    if count % geometry.groups:
        raise ValueError(f"groups must divide the {count} filters, got {geometry.groups}")
    fidelity, penalty = check_fidelity(term_of(layer, "fidelity")), term_of(layer, "penalty")
    if not isinstance(fidelity, Squares) and method != "md":
        raise ValueError(f"fidelity={layer.fidelity!r} needs method='md', got {method!r}")
    if penalty is not None and not isinstance(penalty, Penalty):
        raise TypeError(f"penalty must be a terms.Penalty or None, got {penalty!r}")
    if penalty is not None and layer.nonnegative and not penalty.even:
        raise ValueError(f"nonnegative=True cannot be combined with {type(penalty).__name__}")
    return Formulation("auto", layer.init, method, layer.nonnegative, geometry, fidelity, penalty)


def build_problem(
    signal: Tensor,
    mask: Tensor | None,
    psf: Tensor | None,
    dictionary: Tensor,
    layout: Layout,
    sparsity: Tensor,
    form: Formulation,
    noise: float | Tensor | None = None,
    operator: Operator | None = None,
) -> Observation:
    """Check the arguments, and pad them to a grid.

    ``dictionary`` holds the scales of ``layout`` stacked, and ``sparsity`` is λα. ``noise`` is
    given by unrolled networks alone.
    """
    ndim, geometry, count = dictionary.ndim - 2, form.geometry, len(dictionary)
    if operator is None:
        checks.filters_come_first(dictionary, signal, geometry.groups)
    signal, mask, psf, pattern, measurement, batched = reduced(signal, mask, psf, operator, ndim)
    checks.matches_dictionary(signal, dictionary, geometry.groups)
    _check_suits(form, mask, measurement)
    is_complex = signal.is_complex() or dictionary.is_complex()
    if is_complex:
        form = _for_complex_codes(form)
        mask = None if mask is None else mask.expand(signal.shape).repeat_interleave(2, 1)
        signal, pattern = to_real(signal), None
    if isinstance(form.fidelity, Poisson):
        checks.nonnegative("with fidelity='poisson', the signal", signal)

    reach = None if psf is None else tuple(psf.shape[2:])
    reach = reach if measurement is None else measurement.reach()
    window, padded = window_for(
        signal.shape[1:], dictionary.shape[2:], form, reach, operator is None
    )
    sampling = None
    if pattern is not None and METHODS[form.method].masks == "any":
        period = tuple(map(math.lcm, pattern.shape[1:], geometry.stride[-ndim:]))
        window = Geometry(period).aligned(window, fast=isinstance(form.padding, str))
        sampling = Sampling(pattern, tiled(pattern, window.grid))
    if measurement is None:
        weight = signal.new_ones(()) if mask is None else mask
        weight = (weight.square() if isinstance(form.fidelity, Squares) else weight).expand_as(
            signal
        )
        on_grid = (
            [window.pad(x).contiguous() for x in (signal, weight)]
            if padded
            else (signal.clone(), weight)
        )
        blur = None if psf is None else spectrum(psf, window.grid)
        lattice = sampling if sampling and sampling.is_lattice() and geometry.phases == 1 else None
        data: DataTerm = DataTerm(on_grid[0], on_grid[1], blur, form.fidelity, sampling, lattice)
    else:
        (data := measurement).place(window, is_complex)
    sparsity = per_sample(sparsity[None], signal) if sparsity.ndim == 1 else sparsity
    sparsity = _on_grid(
        "alpha", sparsity.to(signal.dtype), len(signal), count, geometry.of_codes(window)
    )
    sparsity = sparsity.expand(-1, count, *sparsity.shape[2:])
    problem = Problem(
        scales=real_scales(dictionary, layout, geometry, is_complex),
        data=data,
        sparsity=sparsity.repeat_interleave(2, 1) if is_complex else sparsity,
        nonnegative=form.nonnegative,
        geometry=geometry,
        frame=None if padded else window,
        penalty=form.penalty,
    )
    init = form.init if METHODS[form.method].is_admm else "zeros"
    guess = first_guess(init, data, window, holes=mask is not None)
    level = None if noise is None else checks.noise_levels(noise, guess)
    if init == "predict" and level is not None:
        guess = predict_hidden(guess, data.weight == 0, window, data.mtf_squared(), level)
    if form.method == "unmasked":  # Its padding counts as data.
        data.signal = torch.where(data.weight > 0, data.signal, guess)
        data.weight = torch.ones_like(guess)
    return Observation(problem, window, guess, batched, level)


def real_scales(dictionary: Tensor, layout: Layout, geometry: Geometry, is_complex: bool) -> Scales:
    """Return the filters as the solver takes them: a copy, which outlives an optimiser's step."""
    if is_complex:
        dictionary, layout = real_filters(dictionary), tuple((2 * n, size) for n, size in layout)
    filters = dictionary.to(working_dtype(dictionary.dtype), copy=True)
    return split_scales(filters, layout) if geometry.groups == 1 else (filters,)


def window_for(
    shape: Sequence[int],
    kernel: tuple[int, ...],
    form: Formulation,
    reach: tuple[int, ...] | None = None,
    plain: bool = True,
) -> tuple[Window, bool]:
    """Return the signal's place on the grid, and whether images need padding to that grid.

    ``shape`` holds the signal's channels and size. ``reach`` is the size of the PSF, and ``plain``
    says that there is no operator.
    """
    size, geometry = tuple(int(n) for n in shape[1:]), form.geometry
    if not isinstance(form.padding, str) or form.method == "unmasked":
        width = 0 if isinstance(form.padding, str) else form.padding
        return geometry.aligned(padded_window(size, width), fast=False), True
    if plain and reach is None:
        if form.unpadded or form.padding == "least":
            return geometry.tight_window(size, kernel), not form.unpadded
        if form.tight and suits_convolution(shape[0], kernel, geometry):
            return geometry.aligned(geometry.tight_window(size, kernel), fast=True), True
    seam = 0 if form.init == "predict" else 16
    window = fast_window(size, geometry.extent(kernel), reach or (1,) * len(size), seam)
    return geometry.aligned(window, fast=geometry.phases > 1), True


def _check_suits(form: Formulation, mask: Tensor | None, measurement: Measurement | None) -> None:
    masks = METHODS[form.method].masks
    if measurement is not None and not (masks == "any" and isinstance(form.fidelity, Squares)):
        raise ValueError(
            f"a {type(measurement.operator).__name__} operator needs fidelity='l2', and "
            "method='md' or 'fista'; Blur, Downsample and Mosaic take the other data terms too"
        )
    if mask is None or masks == "any":
        return
    if masks == "none":
        raise ValueError("method='unmasked' takes no mask, but one came; use 'md' or 'ams'")
    if has_values(mask) and ((mask != 0) & (mask != 1)).any():
        raise ValueError(
            "method='ams' needs a binary mask, got weights other than 0 and 1; use 'md'"
        )


def _for_complex_codes(form: Formulation) -> Formulation:
    if form.nonnegative or form.penalty is not None or not isinstance(form.fidelity, Squares):
        raise ValueError("a complex signal or dictionary takes no nonnegative, penalty or fidelity")
    return form._replace(penalty=Modulus())


def _on_grid(name: str, weights: Tensor, batch: int, filters: int, window: Window) -> Tensor:
    """Give weights the axes of the codes. A map over the signal is mirrored into the padding."""
    shape = tuple(weights.shape)
    weights = weights.reshape(*[1] * (len(window.grid) + 2 - weights.ndim), *shape)
    if checks.broadcasts(shape, (batch, filters, *window.grid)):
        return weights
    if not checks.broadcasts(shape, (batch, filters, *window.size)):
        raise ValueError(
            f"{name} has shape {shape}; expected ({filters if name == 'alpha' else batch},), or a "
            f"shape that broadcasts to the codes {(batch, filters, *window.size)} or "
            f"{(batch, filters, *window.grid)}"
        )
    return window.mirror(weights.expand(-1, -1, *window.size))
