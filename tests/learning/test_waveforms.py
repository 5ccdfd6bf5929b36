"""Learning from recordings, and the parts of the learner against dense references."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage, signal

from torchcsc import Dictionary, MaskedCSC, save_dictionary
from torchcsc.learning import learn_dictionary
from torchcsc.learning.filter_update import Constraints, FilterUpdate, Statistics
from torchcsc.learning.local_minima import DUPLICATE_CORRELATION, Review, peak_correlations
from torchcsc.learning.robust import automatic_lam
from torchcsc.ops.boundary import padded_window

WAVEFORMS = {"lam": "auto", "smooth": False, "nonnegative": True}
T = np.linspace(0, 1, 24)
SHAPES = np.stack([np.sin(6 * np.pi * T) * np.hanning(24), np.exp(-4 * T), 1 - abs(2 * T - 1)])


def planted(seed, channels=2):
    """Return signals made of three atoms of rank one, and those atoms."""
    random = np.random.default_rng(seed)
    atoms = random.standard_normal((3, channels, 1)) * SHAPES[:, None]
    atoms /= np.linalg.norm(atoms, axis=(1, 2), keepdims=True)
    shape = (8, 3, 1, 1500)
    codes = (random.random(shape) < 0.006) * random.uniform(0.5, 1.5, shape)
    clean = signal.fftconvolve(codes, atoms[None], axes=-1).sum(1)
    return clean + 0.03 * random.standard_normal(clean.shape), atoms


def least_correlation(dictionary, atoms):
    filters = dictionary.filters[-1].numpy()
    middle = atoms.shape[1] - 1
    return min(max(signal.correlate(x, atom)[middle].max() for x in filters) for atom in atoms)


@pytest.mark.slow
@pytest.mark.parametrize("artefact", ["none", "spikes", "bursts", "steps"])
def test_planted_atoms_are_recovered(artefact):
    random = np.random.default_rng(0)
    for seed in range(2):
        signals, atoms = planted(seed)
        if artefact == "spikes":
            signals += (random.random(signals.shape) < 0.01) * random.normal(0, 5, signals.shape)
        elif artefact != "none":
            for each, first in zip(signals, random.integers(1400, size=8), strict=True):
                length = 15 if artefact == "bursts" else 1
                each[:, first : first + 15] += random.normal(0, 5, (2, length))
        learned = learn_dictionary(signals, {24: 6}, steps=100, seed=seed, **WAVEFORMS)
        assert least_correlation(learned, atoms) > 0.95


@pytest.mark.slow
def test_atoms_of_rank_one_are_recovered_from_many_channels():
    signals, atoms = planted(0, channels=12)
    learned = learn_dictionary(signals, {24: 5}, steps=40, batch_size=2, rank_one=True, **WAVEFORMS)
    assert least_correlation(learned, atoms) > 0.95
    assert torch.linalg.svdvals(learned.filters[0])[:, 1].max() < 1e-5
    assert learned.alpha.tolist() == [1] * 5


@pytest.mark.slow
def test_a_filter_that_holds_half_a_waveform_is_shifted_onto_all_of_it():
    signals, atoms = planted(1)
    halves = np.pad(atoms[..., :12], ((0, 0), (0, 0), (12, 0)))
    learned = learn_dictionary(signals, start=halves, steps=65, iterations=15, **WAVEFORMS)
    assert least_correlation(learned, atoms) > 0.97


@pytest.mark.parametrize(("occurrences", "replaced"), [(1, False), (20, True)])
def test_a_little_used_filter_gives_way_only_to_what_recurs(occurrences, replaced):
    filters = torch.nn.functional.normalize(torch.randn(2, 1, 24), dim=2)
    residual = torch.zeros(1, 1, 40 * 20)
    for first in range(8, 40 * occurrences, 40):
        residual[..., first : first + 24] = 3 * torch.from_numpy(SHAPES[0])
    review = Review(waveforms=True, nonnegative=True)
    codes = torch.tensor([100.0, 3]).view(1, 2, 1)
    review.add(codes, Statistics(torch.zeros(2, 1, 48), torch.ones(2, 1, 1)))
    (revised,) = review.revised([filters], residual, np.random.default_rng(0))
    kept = [signal.correlate(*pair).max() > 0.9 for pair in zip(revised, filters, strict=True)]
    assert kept == [True, not replaced]


@pytest.mark.parametrize("factor", [1e-13, 1e9])
def test_the_units_change_nothing_but_lam_and_the_objective(factor):
    signals, _ = planted(0)
    usual, scaled = (
        learn_dictionary(signals * x, {24: 3}, steps=3, **WAVEFORMS) for x in (1, factor)
    )
    torch.testing.assert_close(scaled.filters, usual.filters, atol=1e-3, rtol=0)
    assert scaled.lam / factor == pytest.approx(usual.lam, rel=1e-4)
    torch.testing.assert_close(scaled.history / factor**2, usual.history, atol=0, rtol=1e-3)


def test_automatic_lam_follows_the_noise_and_ignores_artefacts_and_gaps():
    noise = 0.5 * torch.randn(8, 2, 2000)
    assert automatic_lam(noise, None, 64) == pytest.approx((4 * 0.5,) * 2, rel=0.05)
    signals = torch.from_numpy(planted(0)[0])
    clean = automatic_lam(signals, None, 24)
    spiky = signals + 1000 * (torch.rand(signals.shape) < 0.01)
    assert automatic_lam(spiky, None, 24) == pytest.approx(clean, rel=0.25)
    mask = torch.rand(signals.shape) < 0.5
    assert automatic_lam(signals * mask, mask, 24) == pytest.approx(clean, rel=0.25)


def test_masked_samples_never_matter():
    signals, _ = planted(0)
    masks = np.random.default_rng(0).random(signals.shape) > 0.2
    options = {"scales": {24: 3}, "steps": 3, **WAVEFORMS}
    masked = learn_dictionary(np.where(masks, signals, 1e6), masks=masks, **options)
    missing = learn_dictionary(np.where(masks, signals, np.nan), **options)
    torch.testing.assert_close(masked.filters, missing.filters)


def test_the_history_is_the_objective_per_sample_and_falls():
    signals = torch.from_numpy(planted(0)[0][:1, :, :700]).float()
    start = torch.nn.functional.normalize(torch.randn(3, 48)).view(3, 2, 24)
    learned = learn_dictionary(signals, lam=0.2, smooth=False, start=start, steps=12, batch_size=1)
    first = MaskedCSC(start, 0.2, iterations=30).solve(signals).objective / signals.numel()
    assert (learned.lam, learned.history.shape) == (0.2, (12,))
    assert float(learned.history[0]) == pytest.approx(float(first), rel=0.01)
    assert learned.history[-1] < 0.7 * learned.history[0]


def test_learning_goes_on_from_a_dictionary_or_its_file(tmp_path):
    signals = torch.randn(2, 1, 200)
    earlier = learn_dictionary(signals, {6: 2, 9: 1}, steps=1)
    save_dictionary(earlier, tmp_path / "d.safetensors")
    for start in (earlier, tmp_path / "d.safetensors", str(tmp_path / "d.safetensors")):
        later = learn_dictionary(signals, start=start, steps=1, learning_rate=1e-9)
        torch.testing.assert_close(later.filters, earlier.filters)
        torch.testing.assert_close(later.alpha, earlier.alpha)


def test_a_start_from_data_is_a_piece_of_the_data():
    wave = torch.sin(torch.arange(400) * torch.pi / 8).view(1, 1, -1)
    options = {"smooth": False, "steps": 1, "learning_rate": 1e-9}
    peaks = {
        start: torch.conv1d(
            wave, learn_dictionary(wave, {16: 1}, start=start, **options).filters[0]
        )
        for start in ("data", "random")
    }
    assert peaks["data"].max() > 0.99 * 8**0.5 > 1.2 * peaks["random"].max()


def test_a_baseline_is_reported():
    with pytest.warns(UserWarning, match="baseline of about 2,") as caught:
        learn_dictionary(planted(0)[0] + 2, {24: 2}, steps=1, **WAVEFORMS)
    assert caught[0].filename == __file__


def test_only_the_less_used_of_two_shifted_copies_is_a_duplicate():
    shape = torch.tensor([0.0, 0, 1, 2, -2, 0, 0, 0]) / 3
    filters = [torch.stack([shape, shape.roll(2), -shape, torch.ones(8) / 8**0.5])[:, None]]
    use = torch.tensor([2.0, 3, 1, 1])
    signed, unsigned = (peak_correlations(filters, use, x) for x in (True, False))
    for limit in (0.9, DUPLICATE_CORRELATION, 0.99):
        assert (signed > limit).tolist() == [True, False, False, False]
        assert (unsigned > limit).tolist() == [True, False, True, False]


@settings(max_examples=15)
@given(st.integers(1, 3), st.integers(2, 4), st.sampled_from([1, 2, 5]), st.integers(0, 99))
def test_updates_converge_to_the_filters_that_made_the_signal(ndim, width, channels, seed):
    random = np.random.default_rng(seed)
    window = padded_window([(150, 14, 7)[ndim - 1]] * ndim, width)
    constraints = Constraints(zero_mean=False, rank_one=False)
    truth = constraints.project(torch.tensor(random.normal(size=(2, channels, *[width] * ndim))))
    shape = (2, 2, *window.grid)
    codes = random.normal(size=shape) * (random.random(shape) < 0.2)
    weight = torch.tensor(random.random((2, channels, *window.size)))

    def synthesis(filters):
        def plane(maps, kernels):
            pairs = zip(maps, kernels, strict=True)
            return sum(ndimage.convolve(x, kernel, mode="wrap") for x, kernel in pairs)

        planes = [[plane(x, filters[:, c].numpy()) for c in range(channels)] for x in codes]
        return window.crop(torch.tensor(np.array(planes)))

    signals = synthesis(truth)
    update = FilterUpdate(
        [truth + 0.2 * torch.tensor(random.normal(size=truth.shape))], constraints
    )
    for _ in range(40):
        residual = signals - synthesis(update.filters[0])
        update.step(torch.tensor(codes), residual, weight, window, rate=1)
    torch.testing.assert_close(update.filters[0], truth, atol=1e-3, rtol=0)


@pytest.mark.parametrize(
    ("options", "error", "cause"),
    [
        ({"lam": "best"}, ValueError, "lam must be a number or 'auto'"),
        ({"lam": -1}, ValueError, "lam must be non-negative"),
        ({"scales": 8}, TypeError, "scales must map widths to counts"),
        ({"start": "chunk"}, ValueError, "start is neither one of"),
        ({"start": torch.ones(2, 3, 8)}, ValueError, r"\(channels, axes\) = \(3, 1\)"),
        ({"start": torch.ones(3, 1, 8)}, ValueError, "leave scales out"),
        ({"start": Dictionary(torch.ones(1, 1, 8), [0])}, ValueError, "no filter to learn"),
        ({"lam": "auto"}, ValueError, "needs a signal that varies"),
        ({"masks": torch.zeros(2, 1, 50)}, ValueError, "no sample of the signals is observed"),
        ({"crop": 4}, ValueError, "crop must be at least 8"),
    ],
)
def test_bad_arguments(options, error, cause):
    with pytest.raises(error, match=cause):
        learn_dictionary(torch.ones(2, 1, 50), **{"scales": {8: 2}, "steps": 1} | options)


def train_of(shape, length, seed, every=70):
    recording = 0.05 * np.random.default_rng(seed).standard_normal((1, length))
    for first in range(30, length - 30, every):
        recording[0, first : first + 24] += shape / np.linalg.norm(shape)
    return recording


@pytest.mark.slow
def test_trials_of_unequal_length_and_gain_give_all_their_waveforms():
    trials = [
        train_of(SHAPES[0], 3000, 0),
        10 * train_of(SHAPES[2], 1500, 1),
        train_of(SHAPES[0], 15, 2),
    ]
    learned = learn_dictionary(trials, {24: 4}, steps=80, **WAVEFORMS)
    atoms = SHAPES[::2, None] / np.linalg.norm(SHAPES[::2], axis=1)[:, None, None]
    assert least_correlation(learned, atoms) > 0.98


@pytest.mark.slow
def test_a_narrow_peak_is_learned_beside_a_wide_one():
    peaks = np.stack([1 / (1 + ((T - 0.5) / 0.08) ** 2), np.exp(-(((T - 0.5) / 0.28) ** 2))])
    trials = [train_of(peak, 1500, seed, 90) for seed, peak in enumerate(peaks)]
    learned = learn_dictionary(trials, {30: 3}, steps=120, **WAVEFORMS)
    assert (
        least_correlation(learned, (peaks / np.linalg.norm(peaks, axis=1)[:, None])[:, None]) > 0.97
    )


def test_it_learns_from_a_loader_as_its_batches_come():
    images = torch.rand(6, 1, 12, 12)
    loader = torch.utils.data.DataLoader(torch.utils.data.TensorDataset(images, torch.arange(6)), 4)
    options = {"scales": {(3, 5): 2, 4: 1}, "steps": 5, "iterations": 5}
    learned = learn_dictionary(loader, **options)
    assert [x.shape for x in learned.filters[1:]] == [(2, 1, 3, 5), (1, 1, 4, 4)]
    batches = (batch for _ in range(3) for batch in images.split(4))
    torch.testing.assert_close(learn_dictionary(batches, **options).filters, learned.filters)
    assert len(next(batches)) == 2  # The sixth batch was never asked for.
    with pytest.warns(UserWarning, match="ran out after 2 of 5 steps"):
        assert len(learn_dictionary(iter(images.split(4)), **options).history) == 2


def test_filters_can_be_non_negative():
    options = {"steps": 30, "nonnegative_filters": True, "start": "random", **WAVEFORMS}
    learned = learn_dictionary([train_of(SHAPES[2], 900, 0)], {30: 1}, **options)
    assert learned.filters[0].min() == 0
    assert least_correlation(learned, (SHAPES[2] / np.linalg.norm(SHAPES[2]))[None, None]) > 0.97
    with pytest.raises(ValueError, match="needs smooth=False"):
        learn_dictionary(torch.ones(1, 1, 50), {8: 1}, nonnegative_filters=True)
