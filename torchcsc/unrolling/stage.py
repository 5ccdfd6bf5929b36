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
from torchcsc.solvers.problem import Penalties, Problem, State, starting_state
from torchcsc.solvers.solution import Solution
from torchcsc.solvers.step import CodeStep, DataStep

ImageStep = Callable[[Tensor], Tensor]


class Stage(NamedTuple):
    """A data step, which draws the image toward the measurement, and then a code step.

    ``UnrolledCSC.build_stages`` yields these. With ``stage._replace``, either step can be any
    function from an image ``(B, C, *grid)`` on the padded grid to a better one. The first image is
    zero, and the last code step must stay, since it gives the codes.
    """

    data_step: DataStep | ImageStep
    code_step: CodeStep | ImageStep
    problem: Problem
    penalties: Penalties
    gram: Tensor | None = None  # E, or None if that is the identity, as for a tight frame
    restart: bool = False  # whether the codes start again from the image


def unroll(stages: Iterable[Stage], observation: Observation) -> Iterator[tuple[Stage, State]]:
    """Run the stages, and yield each with the state after it, whose ``blurred`` is stale."""
    guess, lattice = observation.guess, observation.problem.lattice()
    state = starting_state((), (), guess if lattice is None else guess * lattice.mask)
    for index, stage in enumerate(stages):
        problem, pull = stage.problem, None
        restart = index > 0 and (stage.restart or not state.codes)
        if isinstance(stage.data_step, DataStep):
            blurred = problem.blurred(state.synthesis) if index else state.blurred
            unshrunk = blurred if restart else state.unshrunk
            state = stage.data_step(state._replace(blurred=blurred, unshrunk=unshrunk))
            pull = problem.blur_adjoint(state.pull)
        else:
            state, restart = (
                state._replace(synthesis=_apply(stage.data_step, state.synthesis)),
                True,
            )

        if isinstance(stage.code_step, CodeStep):
            if restart or index == 0:
                zeros = stage.code_step.bank.zeros(state.synthesis, problem.sparsity.shape[1])
                state = state._replace(codes=zeros, anchor=zeros)
            if restart:
                dense = _least_norm(stage, state.synthesis)
                pull = dense if pull is None else pull + dense
            assert pull is not None
            state, _ = stage.code_step(state, pull)
        else:
            image = state.synthesis if pull is None else state.synthesis + _times_gram(stage, pull)
            state = state._replace(codes=(), anchor=(), synthesis=_apply(stage.code_step, image))
        yield stage, state


def solution_of(stages: Iterable[Stage], observation: Observation, history: bool) -> Solution:
    """Run the stages, and return what the last one gives."""
    window, rows, count = observation.window, [], 0
    for stage, state in unroll(stages, observation):
        count += 1
        if history:
            rows.append((window.crop(state.synthesis), _objective(stage, state)))
    if not count or not isinstance(stage.code_step, CodeStep):
        raise ValueError("the last stage must keep its own code step, which gives the codes")
    bank, problem, record = stage.code_step.bank, stage.problem, None
    codes = (bank.join(state.codes).to(state.synthesis.dtype),)
    state = state._replace(codes=codes, anchor=codes, blurred=problem.blurred(state.synthesis))
    if history:
        images = torch.stack([to_complex(x) if problem.is_complex() else x for x, _ in rows])
        objective = torch.stack([value for _, value in rows])
        record = StageHistory(images if observation.batched else images[:, 0], objective)
    counts = state.synthesis.new_full((len(state.synthesis),), count, dtype=torch.long)
    outcome = Outcome(state, stage.penalties, "md", counts, record, bank.name)
    return Solution(problem, window, outcome, observation.batched)


@torch.no_grad()
def _objective(stage: Stage, state: State) -> Tensor:
    if not isinstance(stage.code_step, CodeStep):
        return state.synthesis.new_full((len(state.synthesis),), torch.nan)
    codes = stage.code_step.bank.join(state.codes)
    return stage.problem.objective(codes, stage.problem.blurred(state.synthesis))


def _apply(step: ImageStep, image: Tensor) -> Tensor:
    result = step(image)
    if not isinstance(result, Tensor) or result.shape != image.shape:
        got = tuple(result.shape) if isinstance(result, Tensor) else type(result).__name__
        raise ValueError(f"a step must return an image of shape {tuple(image.shape)}, got {got}")
    return result


def _least_norm(stage: Stage, image: Tensor) -> Tensor:
    """Return ``E⁻¹ image``, whose correlations with the filters are the image's smallest codes."""
    if stage.gram is None:
        return image
    geometry = stage.problem.geometry
    trace = stage.gram.diagonal(dim1=1, dim2=2).real.flatten(1).mean(1)
    solver = GramSolver(stage.gram, 1e-3 * trace + 1e-20, stage.problem.code_grid())
    return geometry.merge(solver(geometry.split(image)))


def _times_gram(stage: Stage, image: Tensor) -> Tensor:
    if stage.gram is None:
        return image
    phases = stage.problem.geometry.split(image)
    product = (stage.gram * transform(phases, phases.ndim - 2).unsqueeze(1)).sum(2)
    return stage.problem.geometry.merge(invert(product, phases.shape[2:]))
