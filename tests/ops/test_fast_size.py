"""The size of the FFT grid, and how many graphs it costs a compiled layer."""

import pytest
import scipy.fft
import torch

from torchcsc import MaskedCSC
from torchcsc.ops.fourier import fast_size


def test_it_is_twice_a_fast_length_of_scipy():
    for size in [*range(1, 3000), 10**6 + 1]:
        assert fast_size(size) == 2 * scipy.fft.next_fast_len((size + 1) // 2, real=True)


def count_graphs(layer, calls):
    graphs = []

    def count(graph, inputs):
        graphs.append(graph)
        return graph.forward

    torch.compiler.reset()
    compiled = torch.compile(layer, backend=count, fullgraph=True)
    for arguments in calls:
        torch.testing.assert_close(compiled(*arguments), layer(*arguments))
    return len(graphs)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("padding", "sizes"), [("auto", (16, 37, 39, 40, 42, 44)), (4, (16, 22, 29, 37, 50))]
)
def test_sizes_share_a_compiled_graph(padding, sizes):
    layer = MaskedCSC(torch.randn(4, 1, 3, 3), iterations=2, padding=padding)
    calls = [(torch.randn(2, 1, size, size),) for size in sizes]
    assert count_graphs(layer, calls) == 2  # The first is for the first size alone.


@pytest.mark.slow
def test_masked_signals_share_a_graph_between_two_powers_of_two():
    layer = MaskedCSC(torch.randn(2, 1, 3), iterations=1, padding=4)
    calls = [(torch.randn(2, 1, size), torch.rand(size) > 0.5) for size in (2, 5, 6, 7, 8)]
    assert count_graphs(layer, calls) == 2
