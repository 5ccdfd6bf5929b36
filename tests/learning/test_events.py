import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torchcsc import Dictionary, MaskedCSC
from torchcsc.learning import events as events_module
from torchcsc.learning import find_events

T = np.linspace(-1, 1, 21)
ATOMS = np.stack(
    [
        np.outer([1, 0.5], np.exp(-12 * (T - 0.3) ** 2)),
        np.outer([-0.5, 1], np.cos(9 * (T + 0.2)) * np.exp(-5 * (T + 0.2) ** 2)),
    ]
)
ATOMS /= np.linalg.norm(ATOMS, axis=(1, 2), keepdims=True)
PEAKS = np.array([13, 8])


def recording(onsets, atoms, amplitudes, length):
    padded = np.zeros((2, length + 42))
    for onset, atom, amplitude in zip(onsets, atoms, amplitudes, strict=True):
        padded[:, onset + 21 : onset + 42] += amplitude * ATOMS[atom]
    return padded[:, 21:-21]


def drawn(count, seed):
    random = np.random.default_rng(seed)
    onsets = np.cumsum(random.integers(25, 90, count))
    return onsets, random.integers(2, size=count), random.uniform(1, 2, count)


@settings(max_examples=8)
@given(st.integers(0, 999), st.sampled_from([1e-12, 1, 1e6]), st.sampled_from([0.5, 1, 3]))
def test_planted_events_are_returned_in_any_units(seed, unit, norm):
    onsets, atoms, amplitudes = drawn(12, seed)
    amplitudes *= np.random.default_rng(seed).choice([-1, 1], 12)
    signal = unit * recording(onsets, atoms, amplitudes, onsets[-1] + 30)
    events = find_events(signal, norm * ATOMS)
    assert events.time.tolist() == (onsets + PEAKS[atoms]).tolist()
    assert events.atom.tolist() == atoms.tolist()
    np.testing.assert_allclose(events.amplitude * norm / unit, amplitudes, rtol=0.03)


def test_a_long_file_is_coded_in_chunks_with_no_trace_of_the_seams(monkeypatch, tmp_path):
    onsets, atoms, amplitudes = drawn(60, 0)
    np.save(tmp_path / "long.npy", recording(onsets, atoms, amplitudes, onsets[-1] + 30))
    lengths, solve = [], MaskedCSC.solve

    def spied(layer, signal, mask):
        lengths.append(signal.shape[-1])
        return solve(layer, signal, mask)

    monkeypatch.setattr(MaskedCSC, "solve", spied)
    monkeypatch.setattr(events_module, "CHUNK_VALUES", 1400)
    events = find_events(np.load(tmp_path / "long.npy", mmap_mode="r"), ATOMS, lam=0.3)
    assert max(lengths) < 600 < onsets[-1] / 5
    assert events.time.tolist() == (onsets + PEAKS[atoms]).tolist()
    np.testing.assert_allclose(events.amplitude, amplitudes, rtol=0.03)


def test_overlapping_events_stay_apart_unless_a_separation_is_given():
    signal = recording([50, 60], [0, 1], [1, 2], 150)
    assert find_events(signal, ATOMS, lam=0.2).time.tolist() == [63, 68]
    assert find_events(signal, ATOMS, lam=0.2, separation=5).time.tolist() == [63, 68]
    assert find_events(signal, ATOMS, lam=0.2, separation=6).time.tolist() == [68]


def test_copies_of_a_filter_give_one_event_of_the_whole_amplitude():
    events = find_events(recording([50], [0], [2], 150), ATOMS[[0, 0, 0]], lam=0.2)
    assert events.amplitude.tolist() == pytest.approx([2], rel=0.02)


def test_events_at_the_ends_and_of_one_sign():
    signal = recording([-6, 60, 135], [0, 0, 1], [2, -2, 2], 150)
    assert find_events(signal, ATOMS, lam=0.6).time.tolist() == [7, 73, 143]
    assert find_events(signal, ATOMS, lam=0.6, nonnegative=True).time.tolist() == [7, 143]


def test_spikes_and_gaps_are_no_events():
    onsets, atoms, amplitudes = drawn(30, 1)
    signal = recording(onsets, atoms, amplitudes, onsets[-1] + 300)
    signal[0, ::101] += 50
    signal[:, -200:-150], signal[:, -100:] = np.nan, 1e3
    events = find_events(signal, ATOMS, np.arange(signal.shape[1]) < signal.shape[1] - 100)
    assert events.atom.tolist() == atoms.tolist()
    np.testing.assert_allclose(events.time, onsets + PEAKS[atoms], atol=1)


def test_unpenalised_filters_carry_the_baseline_and_give_no_events():
    signal = recording([200, 400], [1, 1], [2, 2], 600) + 0.5
    events = find_events(signal, Dictionary(ATOMS[1:]).with_smooth_filter(20), lam=0.3)
    assert (events.time.tolist(), events.atom.tolist()) == ([208, 408], [2, 2])


def test_silence_has_no_events():
    assert [x.shape for x in find_events(torch.zeros(2, 100), ATOMS, lam=0.1)] == [(0,)] * 3


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((torch.ones(100), ATOMS), r"shape \(channels, length\)"),
        ((torch.randn(3, 100), ATOMS), "3 channels but the dictionary has 2"),
        ((torch.ones(2, 100), torch.ones(1, 2, 3, 3)), r"filters \(M, channels, width\)"),
        ((torch.ones(2, 100), ATOMS, torch.ones(99)), "does not broadcast"),
        ((torch.ones(2, 100), Dictionary(ATOMS, [0, 0])), "alpha is 0 for all"),
        ((torch.ones(2, 100), ATOMS), "needs a signal that varies"),
        ((torch.full((2, 100), torch.inf), ATOMS), "must be finite"),
    ],
)
def test_bad_arguments(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        find_events(*arguments)


def test_complex_filters_are_refused():
    with pytest.raises(TypeError, match="dictionary must be real"):
        find_events(torch.ones(2, 100), 1j * ATOMS)


def test_quiet_events_are_found_beside_frequent_loud_ones():
    onsets = np.arange(40, 3000, 50)
    atoms = np.arange(len(onsets)) % 2
    noise = 0.05 * np.random.default_rng(0).standard_normal((2, 3050))
    events = find_events(recording(onsets, atoms, 1 + 9 * atoms, 3050) + noise, ATOMS)
    assert events.atom.tolist() == atoms.tolist()


@pytest.mark.parametrize("gap", [4, 6])
def test_two_copies_that_the_solver_separates_stay_apart(gap):
    signal = recording([50, 50 + gap], [0, 0], [2, 2], 150)
    events = find_events(signal, ATOMS, lam=0.02, nonnegative=True, iterations=3000)
    assert events.time.tolist() == [63, 63 + gap]


def test_masked_samples_are_missing_and_an_offset_is_reported():
    signal = recording([50], [0], [2], 150)
    signal[:, 100:110] = 1e3
    assert find_events(np.ma.masked_greater(signal, 99), ATOMS, lam=0.2).time.tolist() == [63]
    with pytest.warns(UserWarning, match="baseline of about 2e"):
        find_events(signal + 2048, ATOMS, lam=0.2, iterations=1)
