import copy
import multiprocessing
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.kernel.reference import check_steps, random_scales
from torchcsc.kernel import TiledFilters, fits, unavailable

pytestmark = pytest.mark.skipif(unavailable() is not None, reason=f"no kernel: {unavailable()}")

SHAPES, GRID, FILTERS = [(3, (5, 4)), (16, (9, 12))], (70, 110), 19


def problems(grid, kernel, count):
    scale = st.tuples(st.integers(1, count), st.tuples(*(st.integers(1, k) for k in kernel)))
    return st.fixed_dictionaries(
        {
            "shapes": st.lists(scale, min_size=1, max_size=2),
            "grid": st.tuples(*(st.integers(1, n) for n in grid)),
            "channels": st.integers(1, 3),
            "batch": st.integers(1, 2),
            "level": st.sampled_from([0, 0.5, 2, 3, 100]),
            "relaxations": st.sampled_from([(1, 1), (1.8, 1.8), (1, 1.8, 0.5)]),
            "nonnegative": st.booleans(),
            "threshold_maps": st.booleans(),
            "seed": st.integers(0, 1000),
        }
    )


@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(problems(grid=(80, 130), kernel=(7, 7), count=12))
def test_images_match_the_reference(problem):
    check_steps(**problem)


@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(problems(grid=(9000,), kernel=(80,), count=3))
def test_signals_match_the_reference(problem):
    check_steps(**problem)


@settings(max_examples=20, deadline=None, derandomize=True, database=None)
@given(problems(grid=(5, 12, 70), kernel=(4, 3, 4), count=3))
def test_volumes_match_the_reference(problem):
    check_steps(**problem)


@pytest.mark.parametrize("level", [0, 2.8])
@pytest.mark.parametrize(
    ("shapes", "grid"),
    [
        ([(1, (33, 33)), (1, (16, 17))], (40, 67)),
        ([(2, (20, 9))], (5, 3)),
        ([(17, (1, 1))], (64, 128)),
        ([(1, (1056,))], (1100,)),
        ([(2, (33,)), (1, (34,))], (2017,)),
        ([(1, (2, 2))], (700, 900)),
    ],
    ids=["widest", "wider than the grid", "whole tiles", "longest", "folded", "several waves"],
)
def test_extreme_shapes_match_the_reference(shapes, grid, level):
    check_steps(shapes, grid, level=level)


class Solve:
    """Steps on a batch in which one sample has dense codes and the others sparse ones."""

    def __init__(self, samples=slice(None)):
        generator = torch.Generator().manual_seed(0)
        self.scales = [torch.randn(m, 2, *k, generator=generator) / 10 for m, k in SHAPES]
        self.pull = torch.randn(3, 2, *GRID, generator=generator)[samples]
        self.threshold = torch.tensor([[4.0], [0.1], [3.0]]).repeat(1, FILTERS)[samples]
        self.gain = torch.ones_like(self.threshold)
        self.codes, self.anchor = torch.zeros(2, len(self.pull), FILTERS, *GRID)
        self.filters = TiledFilters(self.scales, GRID)

    def step(self, **changes):
        names = ("codes", "anchor", "pull", "gain", "threshold")
        arguments = {name: getattr(self, name) for name in names}
        return self.filters.shrink(
            **arguments | {"relaxation": 1.8, "nonnegative": False} | changes
        )

    def results(self, **changes):
        outputs = [self.step(pull=self.pull.roll(shift, -1), **changes) for shift in range(3)]
        self.filters.flush()
        return [*outputs[-1], self.codes, self.anchor]


def identical(ours, theirs):
    return all(torch.equal(a, b) for a, b in zip(ours, theirs, strict=True))


@pytest.fixture
def set_threads():
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


def test_the_thread_count_changes_no_bit(set_threads):
    set_threads(1)
    expected = Solve().results()
    set_threads(3)
    assert identical(Solve().results(), expected)


@pytest.mark.parametrize("sample", range(3))
def test_batch_mates_change_no_bit(sample):
    alone = slice(sample, sample + 1)
    assert identical(Solve(alone).results(), [x[alone] for x in Solve().results()])


def test_deferred_steps_reach_the_tensors_on_flush():
    solve = Solve()
    solve.step(defer=True)
    assert not solve.codes.any()
    assert identical(Solve().results(defer=True), Solve().results())


def test_other_tensors_start_afresh_and_the_old_ones_are_completed():
    solve, once = Solve(), Solve()
    expected = once.step()
    solve.step(defer=True)
    codes, anchor = torch.ones_like(solve.codes), torch.zeros_like(solve.codes)
    assert identical(solve.step(codes=codes, anchor=anchor), expected)
    assert identical([codes, solve.codes], [once.codes, once.codes])


def test_idle_anchors_reach_exactly_zero():
    solve = Solve(slice(0, 1))
    solve.step()
    assert solve.anchor.any()
    for _ in range(100):
        solve.step(pull=torch.zeros_like(solve.pull), defer=True)
    solve.filters.flush()
    assert not solve.anchor.any()


@pytest.mark.parametrize("nonnegative", [False, True])
def test_a_nan_shows_in_its_own_sample_only(nonnegative):
    solve, clean = Solve(), Solve()
    solve.pull[0, 0, 5, 5] = torch.nan
    synthesis, change = solve.step(nonnegative=nonnegative)
    assert synthesis[0].isnan().any()
    assert change[0].isnan().all()
    assert torch.equal(synthesis[1:], clean.step(nonnegative=nonnegative)[0][1:])


def test_an_empty_batch_and_a_zero_filter():
    assert Solve(slice(0, 0)).step()[0].shape == (0, 2, *GRID)
    codes, ones = torch.ones(1, 1, 9, 9), torch.ones(1, 1)
    filters = TiledFilters([torch.zeros(1, 1, 3, 3)], (9, 9))
    synthesis, _ = filters.shrink(codes, codes, codes.clone(), ones, ones / 4, 1, False)
    assert not synthesis.any()
    assert (codes == 0.75).all()


def test_python_threads_solve_side_by_side():
    expected = Solve().results()
    with ThreadPoolExecutor(3) as pool:
        results = list(pool.map(lambda _: Solve().results(), range(3)))
    assert all(identical(result, expected) for result in results)


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_forked_data_loader_workers_solve_after_the_parent_has(set_threads):
    set_threads(2)
    expected = Solve().results()
    loader = torch.utils.data.DataLoader(
        [0],
        collate_fn=lambda _: Solve().results(),
        num_workers=1,
        multiprocessing_context="fork",
        timeout=60,
    )
    assert identical(next(iter(loader)), expected)


@pytest.mark.parametrize(
    ("name", "spoil", "message"),
    [
        ("codes", lambda x: x.double(), "codes must be float32"),
        ("anchor", lambda x: x[:, 1:], "anchor must be float32 of shape"),
        ("codes", lambda x: x.mT.contiguous().mT, "codes must be contiguous"),
        ("anchor", lambda x: x[:1].expand_as(x), "anchor must be contiguous"),
        ("pull", lambda x: x.to("meta"), "pull must be float32 .* on meta"),
        ("gain", lambda x: x[:1], "gain must be"),
        ("threshold", lambda x: x[:, :1], "threshold must be"),
    ],
)
def test_tensors_that_the_kernel_would_misread_are_refused(name, spoil, message):
    solve = Solve()
    with pytest.raises(ValueError, match=message):
        solve.step(**{name: spoil(getattr(solve, name))})


def test_a_shared_anchor_cannot_be_relaxed():
    solve = Solve()
    with pytest.raises(ValueError, match="only at relaxation 1"):
        solve.step(anchor=solve.codes)


@pytest.mark.parametrize(
    ("scales", "message"),
    [
        ([], "got 0 scales"),
        (random_scales([(1, (34, 3))], 1), "do not fit"),
        (random_scales([(1, (3,))], 1), "do not suit"),
        ([torch.ones(1, 1, 3, 3), torch.ones(1, 2, 3, 3)], "filters must be float32 of shape"),
    ],
)
def test_unsuitable_filters_are_refused(scales, message):
    with pytest.raises(ValueError, match=message):
        TiledFilters(scales, GRID)


def test_native_memory_is_never_shared_by_a_copy():
    with pytest.raises(TypeError, match="cannot be copied"):
        copy.copy(Solve().filters)


@pytest.mark.parametrize(
    ("kernel", "channels", "grid", "expected"),
    [
        ((8, 8), 1, (48, 48), True),
        ((33, 33), 3, (600, 600), True),
        ((34, 8), 1, (600, 600), False),
        ((8, 8), 1, (12, 12), False),
        ((8, 8), 512, (600, 600), False),
        ((64,), 1, (100_000,), True),
        ((64,), 1, (200,), False),
        ((2000,), 1, (100_000,), False),
        ((5, 5, 5), 1, (48, 48, 48), True),
    ],
)
def test_fits(kernel, channels, grid, expected):
    assert fits(kernel, channels, grid) is expected
