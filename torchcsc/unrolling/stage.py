"""The stage of an unrolled network (Gregor and LeCun, 2010), and the loop that runs stages."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchcsc.ops.complex_maps import to_complex
from torchcsc.ops.fourier import invert, transform
from torchcsc.solvers.arguments import Observation
from torchcsc.solvers.driver import Outcome
from torchcsc.solvers.linear_system import GramSolver
from torchcsc.solvers.monitor import StageHistory
from torchcsc.solvers.objective import Problem
from torchcsc.solvers.solution import Solution
from torchcsc.solvers.state import Rho, State, starting_state
from torchcsc.solvers.step import CodeStep, DataStep

ImageStep = Callable[[Tensor], Tensor]


class ResidualStep(NamedTuple):
    """The data step of ISTA: it gives the residual, which the code step then correlates."""

    residual_of: ImageStep


class Stage(NamedTuple):
    """A data step, which draws the image toward the measurement, and then a code step.

    ``UnrolledCSC.build_stages`` yields these. With ``stage._replace``, either step can be any
    function from an image ``(B, C, *grid)`` on the padded grid to a better one. The first image is
    zero, and the last code step must stay, since it gives the codes.
    """

    data_step: DataStep | ResidualStep | ImageStep
    code_step: CodeStep | ImageStep
    problem: Problem
    penalties: Rho
    E: Tensor | None = None  # D κ Dᵀ, or None if that is the identity, as for a tight frame
    restart: bool = False  # whether the codes start again from the image


def unroll(stages: Iterable[Stage], observation: Observation) -> Iterator[tuple[Stage, State]]:
    """Run the stages, and yield each with the state after it, whose ``HDy0`` is stale.

    A state without codes holds only the image ``Dy0``, from which the next code step starts them.
    """
    state = starting_state((), (), observation.problem.data.sampled(observation.guess))
    for index, stage in enumerate(stages):
        state = _code_step(stage, _data_step(stage, state, index == 0), index == 0)
        yield stage, state


def _data_step(stage: Stage, state: State, first: bool) -> State:
    """ADMM and ISTA leave their result in ``q``, and a function of the image in ``Dy0``."""
    if isinstance(stage.data_step, ResidualStep):
        return state._replace(q=stage.data_step.residual_of(state.Dy0))
    if not isinstance(stage.data_step, DataStep):
        return state._replace(y0=(), p=(), Dy0=_apply(stage.data_step, state.Dy0))
    state = state if first else state._replace(HDy0=stage.problem.data.H(state.Dy0))
    if stage.restart or not state.y0:  # The dual u0 goes with the codes.
        state = state._replace(y0=(), p=(), T=state.HDy0)
    return stage.data_step(state)


def _code_step(stage: Stage, state: State, first: bool) -> State:
    """Threshold the codes of the image ``Dy0 + E Hᵀq``, or apply a function to that image."""
    q = state.q if isinstance(stage.data_step, ResidualStep) else None
    q = stage.problem.data.H_adjoint(state.q) if isinstance(stage.data_step, DataStep) else q
    if not isinstance(stage.code_step, CodeStep):
        image = state.Dy0 if q is None else state.Dy0 + _times_gram(stage, q)
        return state._replace(y0=(), p=(), Dy0=_apply(stage.code_step, image))
    if not state.y0:
        zeros = stage.code_step.bank.zeros(state.Dy0, stage.problem.sparsity.shape[1])
        state = state._replace(y0=zeros, p=zeros)
        if q is None or not first:  # Before the first step, the image is zero.
            dense = _least_norm(stage, state.Dy0)
            q = dense if q is None else q + dense
    assert q is not None
    state, _ = stage.code_step(state, q)
    stage.code_step.bank.flush()  # The next stage has a bank of its own.
    return state


def solution_of(stages: Iterable[Stage], observation: Observation, history: bool) -> Solution:
    """Run the stages, and return what the last one gives."""
    window, rows, count = observation.window, [], 0
    for stage, state in unroll(stages, observation):
        count += 1
        if history:
            rows.append((window.crop(state.Dy0), _objective(stage, state)))
    if not count or not isinstance(stage.code_step, CodeStep):
        raise ValueError("the last stage must keep its own code step, which gives the codes")
    bank, problem, record = stage.code_step.bank, stage.problem, None
    codes = (bank.join(state.y0).to(state.Dy0.dtype),)
    state = state._replace(y0=codes, p=codes, HDy0=problem.data.H(state.Dy0))
    if history:
        images = torch.stack([to_complex(x) if problem.is_complex() else x for x, _ in rows])
        objective = torch.stack([value for _, value in rows])
        record = StageHistory(images if observation.batched else images[:, 0], objective)
    counts = state.Dy0.new_full((len(state.Dy0),), count, dtype=torch.long)
    outcome = Outcome(state, stage.penalties, "md", counts, record, bank.name)
    return Solution(problem, window, outcome, observation.batched)


@torch.no_grad()
def _objective(stage: Stage, state: State) -> Tensor:
    if not isinstance(stage.code_step, CodeStep):
        return state.Dy0.new_full((len(state.Dy0),), torch.nan)
    codes = stage.code_step.bank.join(state.y0)
    return stage.problem.objective(codes, stage.problem.data.H(state.Dy0))


def _apply(step: ImageStep, image: Tensor) -> Tensor:
    result = step(image)
    if not isinstance(result, Tensor) or result.shape != image.shape:
        got = tuple(result.shape) if isinstance(result, Tensor) else type(result).__name__
        raise ValueError(f"a step must return an image of shape {tuple(image.shape)}, got {got}")
    return result


def _least_norm(stage: Stage, image: Tensor) -> Tensor:
    """Return ``E⁻¹ image``, whose correlations with the filters are the image's smallest codes."""
    if stage.E is None:
        return image
    geometry = stage.problem.geometry
    trace = stage.E.diagonal(dim1=1, dim2=2).real.flatten(1).mean(1)
    solver = GramSolver(stage.E, 1e-3 * trace + 1e-20, stage.problem.code_grid())
    return geometry.merge(solver(geometry.split(image)))


def _times_gram(stage: Stage, image: Tensor) -> Tensor:
    if stage.E is None:
        return image
    phases = stage.problem.geometry.split(image)
    blocks = transform(phases, phases.ndim - 2).unflatten(1, (-1, 1, stage.E.shape[2]))
    product = (stage.E.unflatten(1, (blocks.shape[1], -1)) * blocks).sum(3).flatten(1, 2)
    return stage.problem.geometry.merge(invert(product, phases.shape[2:]))
