"""Stored dictionaries and models: round trips and bad files."""

import json
import pickle
from pathlib import Path

import pytest
import safetensors.torch
import torch

import torchcsc
from tests.oracles import filters
from torchcsc import (
    Dictionary,
    MaskedCSC,
    UnrolledCSC,
    load_dictionary,
    load_model,
    save_dictionary,
    save_model,
)

VERSION_1 = Path(__file__).parents[1] / "fixtures" / "version1"


def test_the_shipped_dictionary_has_the_papers_shape():
    dictionary = load_dictionary()
    shapes = [tuple(scale.shape) for scale in dictionary.filters]
    assert shapes == [(1, 1, 64, 64), (16, 1, 8, 8), (32, 1, 12, 12), (48, 1, 16, 16)]
    assert MaskedCSC(dictionary).alpha.tolist() == [0] + [1] * 96
    for scale in dictionary.filters:
        torch.testing.assert_close(scale.flatten(1).norm(dim=1), torch.ones(len(scale)))


def test_a_dictionary_comes_back_whole(tmp_path):
    dictionary = Dictionary((filters(1, 2, 5), filters(2, 2, 3)), torch.tensor([0, 1, 2.5]))
    save_dictionary(dictionary, tmp_path / "d")
    loaded = load_dictionary(tmp_path / "d")
    torch.testing.assert_close(
        (loaded.filters, loaded.alpha), (dictionary.filters, dictionary.alpha), atol=0, rtol=0
    )


def test_a_model_comes_back_whole_and_leaves_the_random_state_alone(tmp_path):
    scales = [filters(1, 1, 5, 5), filters(2, 1, 3, 3)]
    model = UnrolledCSC(
        scales, 0.2, [0, 1, 2], 0.5, 2, "zero_pad", 4, dictionary_mode="per_stage", reweighting=2
    )
    for parameter in model.parameters():
        parameter.data *= 1.1
    save_model(model, tmp_path / "m")
    signal, state = torch.randn(1, 8, 8).double(), torch.get_rng_state()
    assert torch.equal(load_model(tmp_path / "m")(signal), model(signal))
    assert torch.equal(torch.get_rng_state(), state)


def test_a_model_that_is_not_finite_does_not_replace_a_good_file(tmp_path):
    model = UnrolledCSC(filters(2, 1, 3, 3))
    save_model(model, tmp_path / "m")
    model.dictionary[0] = torch.nan
    with pytest.raises(ValueError, match="dictionary holds NaN"):
        save_model(model, tmp_path / "m")
    assert load_model(tmp_path / "m").dictionary.isfinite().all()


def edited(**changes):
    with safetensors.safe_open(VERSION_1 / "unrolled.safetensors", "pt") as file:
        metadata = file.metadata()
    tensors = safetensors.torch.load_file(VERSION_1 / "unrolled.safetensors")
    tensors.pop(changes.pop("without", None), None)
    return safetensors.torch.save(tensors, metadata | changes)


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        (lambda: b"", "truncated or not a safetensors file"),
        (lambda: edited()[:-9], "truncated or not a safetensors file"),
        (lambda: pickle.dumps(print), "truncated or not a safetensors file"),
        (lambda: safetensors.torch.save({"x": torch.ones(1)}), "not one written by torchcsc"),
        (lambda: edited(version="4"), "format version 4.*upgrade"),
        (lambda: edited(kind="dictionary"), "holds a 'dictionary'; expected 'unrolled'"),
        (lambda: edited(without="schedules.0.bias"), "damaged.*schedules.0.bias"),
        (lambda: edited(settings=json.dumps({})), "damaged"),
    ],
)
def test_bad_files(tmp_path, contents, message):
    (tmp_path / "m").write_bytes(contents())
    with pytest.raises(ValueError, match=message):
        load_model(tmp_path / "m")


@pytest.mark.parametrize(
    "options",
    [
        {"learn": ("lam", "rho")},
        {"lam": "auto", "rho": 0.5, "method": "fista", "nonnegative": True, "learn": "lam"},
        {"unit_norm": True, "learn": "dictionary", "stride": (1, 2), "groups": 2, "tol": 0.01},
        {"alpha": torch.rand(4, 9, 8), "fidelity": "l1", "dtype": torch.float64},
    ],
)
def test_a_layer_is_stored_whole(options, tmp_path):
    scales = [torch.randn(2, 1, 5, 5) / 5, torch.randn(2, 1, 3, 3) / 3]
    layer = torchcsc.MaskedCSC(scales, iterations=6, **options)
    for parameter in layer.parameters():
        parameter.data += 0.3
    save_model(layer, tmp_path / "layer")
    loaded = load_model(tmp_path / "layer")
    signal = torch.randn(2, layer.groups, 9, 8, dtype=layer.dictionary.dtype)
    torch.testing.assert_close(loaded(signal), layer(signal))
    assert [name for name, _ in loaded.named_parameters()] == [
        name for name, _ in layer.named_parameters()
    ]


def test_a_replaced_convolution_is_not_stored_as_a_plain_layer(tmp_path):
    model = torch.nn.Sequential(torch.nn.Conv2d(1, 2, 3))
    torchcsc.replace_convolutions(model)
    with pytest.raises(ValueError, match="own class; store its state_dict"):
        save_model(model[0], tmp_path / "layer")


def test_the_tuned_layer_reports_the_lam_and_rho_that_it_solves_with():
    model, image = load_model("admm"), torch.rand(1, 1, 16, 16)
    lam, rho, _ = model.stage_parameters(noise=0.05)
    solution = model.solve(image, noise=0.05)
    misfit = (solution.reconstruct() - image).square().sum() / 2
    torch.testing.assert_close(
        solution.objective[0], misfit + lam[0] @ solution.codes[0].abs().sum((1, 2))
    )
    assert lam.shape == rho.shape == (20, 33)
    assert f"lam={model.stage_parameters().lam.median():.4g}" in repr(model)
