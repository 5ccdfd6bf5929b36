"""The loop around a step, run straight through or in checkpointed segments."""

import math

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchcsc.memory import release_freed_memory
from torchcsc.ops.statistics import per_sample
from torchcsc.runtime import has_values
from torchcsc.solvers.monitor import Monitor
from torchcsc.solvers.state import Iteration, State, flatten, unflatten


def iterate(
    step: Iteration, state: State, iterations: int, monitor: Monitor, checkpointed: bool = False
) -> State:
    """Each sample's result is the state at which it stopped."""
    numbers = range(1, iterations + 1)
    kept: State | None = None
    if checkpointed:
        length = math.isqrt(iterations)
        for first in range(0, iterations, length):
            segment = numbers[first : first + length]
            state, kept = checkpoint(_run, step, state, kept, segment, monitor, use_reentrant=False)
            large = state.y1.is_cpu and sum(x.numel() for x in state.y0) > 2**17
            if large and has_values(state.y1):
                release_freed_memory()
            if monitor.last is not None:
                break
    else:
        state, kept = _run(step, state, kept, numbers, monitor)
    if kept is None or monitor.last is not None:
        return kept or state
    step.bank.flush()
    return _select(monitor.stopped, kept, state)


def _run(
    step: Iteration, state: State, kept: State | None, iterations: range, monitor: Monitor
) -> tuple[State, State | None]:
    for iteration in iterations:
        before = state
        state, movement = step(before, iteration, monitor.measures)
        monitor.observe(iteration, before, state, movement, step.bank)
        last = iteration == monitor.last
        if iteration in monitor.stops and (kept is not None or not last):
            step.bank.flush()
            kept = _select(monitor.stops[iteration], state, kept or state)
        if last:
            break
    return state, kept


def _select(samples: Tensor, chosen: State, others: State) -> State:
    pairs = zip(flatten(chosen), flatten(others), strict=True)
    return unflatten([torch.where(per_sample(samples, a), a, b) for a, b in pairs])
