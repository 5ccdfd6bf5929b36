"""What released versions stored still opens, and gives what it gave then."""

import hashlib
import importlib
import shutil
from dataclasses import replace
from functools import partial
from pathlib import Path

import pytest
import safetensors.torch
import torch

import torchcsc
from tests.fixtures import cases
from tests.fixtures import cases_of_95775f7 as release3
from tests.fixtures import cases_of_version2 as version2
from tests.fixtures import cases_of_version3 as version3
from torchcsc import Deblur, MaskedCSC, UnrolledCSC, load_dictionary, load_model
from torchcsc.learning import Recipe, train_model
from torchcsc.learning.checkpoints import load_checkpoint, save_checkpoint

VERSION_1 = Path(__file__).parent / "fixtures" / "version1"
RECORDED = safetensors.torch.load_file(VERSION_1 / "module_results.safetensors")


def stored(name, blank):
    """The module from its pickle, and ``blank`` with its ``state_dict``."""
    blank.load_state_dict(torch.load(VERSION_1 / f"{name}_state.pt", weights_only=True))
    return torch.load(VERSION_1 / f"{name}_pickle.pt", weights_only=False), blank


def assert_alike_inside(restored, recorded):
    """Version 1 stopped its prediction beyond the frame early, which shows near the borders."""
    torch.testing.assert_close(restored, recorded, atol=0.035, rtol=0)
    inside = (..., slice(28, -28), slice(28, -28))
    torch.testing.assert_close(restored[inside], recorded[inside], atol=5e-4, rtol=0)


def test_files_of_version_1_give_what_they_gave_when_written():
    recorded = safetensors.torch.load_file(VERSION_1 / "results.safetensors")
    dictionary = load_dictionary(VERSION_1 / "dictionary.safetensors")
    layer = MaskedCSC(
        [torch.ones_like(s) for s in dictionary.filters], rho=1, iterations=5, unit_norm=True
    )
    layer.load_state_dict(torch.load(VERSION_1 / "layer_state.pt", weights_only=True))
    models = {
        "dictionary": MaskedCSC(dictionary, rho=1.0, iterations=5),
        "layer_state": layer,
        "layer_pickle": torch.load(VERSION_1 / "layer_pickle.pt", weights_only=False),
        "unrolled": load_model(VERSION_1 / "unrolled.safetensors"),
        "admm": load_model(VERSION_1 / "admm.safetensors"),
    }
    for name, model in models.items():
        noise = {"noise": 0.03} if name in ("unrolled", "admm") else {}
        solution = model.solve(recorded["signal"], psf=recorded["psf"], **noise)
        limit = 2e-3 if noise else 1e-4  # The whole of so small an image is near a border.
        torch.testing.assert_close(solution.reconstruct(), recorded[name], atol=limit, rtol=0)
    checkpoint = load_checkpoint(VERSION_1 / "checkpoint.safetensors")
    torch.testing.assert_close(checkpoint["model"], dict(models["unrolled"].state_dict()))


def test_a_network_of_version_1():
    options = {"dictionary_mode": "per_stage", "reweighting": 3, "restart": True}
    blank = UnrolledCSC(torch.ones(4, 1, 3, 3), stages=3, init="predict", **options)
    for network in stored("network", blank):
        solution = network.solve(RECORDED["image"][:, :1], psf=RECORDED["psf"], noise=0.01)
        assert_alike_inside(solution.reconstruct(), RECORDED["network"])


@pytest.mark.parametrize("model", ["unrolled", "unrolled-plain", "admm"])
def test_deblur_of_version_1(model):
    shipped = Deblur(RECORDED["psf"], model=model)
    blank = Deblur(torch.ones_like(RECORDED["psf"]), model=model)
    for parameter in blank.parameters():
        parameter.zero_()
    expected = shipped(RECORDED["image"])
    assert_alike_inside(expected, RECORDED[model])
    for deblur in stored(f"deblur_{model}", blank):
        torch.testing.assert_close(deblur(RECORDED["image"]), expected)


def test_the_default_deblur_takes_the_state_of_version_1s_default():
    state = torch.load(VERSION_1 / "deblur_unrolled_state.pt", weights_only=True)
    deblur = Deblur(torch.ones_like(RECORDED["psf"]))
    deblur.load_state_dict(state)
    torch.testing.assert_close(dict(deblur.state_dict()), dict(state))
    assert_alike_inside(deblur(RECORDED["image"]), RECORDED["unrolled"])


def later_results(model, white):
    """What the model's pickle gives now, and what it gave."""
    recorded = safetensors.torch.load_file(VERSION_1 / "later_results.safetensors")[model]
    deblur = torch.load(VERSION_1 / f"deblur_{model}_pickle.pt", weights_only=False)
    return deblur(white * RECORDED["image"].relu())[..., ::4, ::4], recorded


def test_the_pickle_of_the_model_for_photographs():
    torch.testing.assert_close(*later_results("photo", 1), atol=1e-3, rtol=0)


def test_the_pickle_of_the_model_for_counts():
    """The release set this image's offset above its dark parts, and overshot threefold there."""
    restored, recorded = later_results("photons", 200)
    assert (restored - recorded).abs().median() < 3
    assert restored.max() < 220 < recorded.max()
    psf = torch.load(VERSION_1 / "deblur_photons_pickle.pt", weights_only=False).psf
    shipped = Deblur(psf, model="photons", gain=1)(200 * RECORDED["image"].relu())
    torch.testing.assert_close(restored, shipped[..., ::4, ::4])


INPUTS, OUTPUTS = (
    safetensors.torch.load_file(cases.FOLDER / f"{name}.safetensors")
    for name in ("inputs", "outputs")
)


def assert_as_released(result, name):
    """To 1e-4 of full scale, borders included. Counts have had their flux corrected since."""
    scale = max(float(OUTPUTS[name].abs().max()), 1)
    relative = 5e-3 if name.startswith("photons") else 0
    torch.testing.assert_close(result, OUTPUTS[name], atol=1e-4 * scale, rtol=relative)


@pytest.mark.parametrize("name", [*cases.LAYERS, "photo", "photons"])
def test_pickles_and_state_dicts_of_af60aca(name):
    source, build = cases.RESTORERS.get(name) or ("signal", cases.LAYERS[name])
    saved, blank = torch.load(cases.FOLDER / f"{name}.pt", weights_only=False), build()
    for tensor in blank.state_dict().values():
        tensor.fill_(0.5)
    blank.load_state_dict(saved["state_dict"])
    for module in (saved["module"], blank):
        assert_as_released(module(INPUTS[source]), name)


@pytest.mark.parametrize("name", cases.RESTORERS)
def test_shipped_models_give_what_they_gave_in_af60aca(name):
    source, build = cases.RESTORERS[name]
    assert_as_released(build()(INPUTS[source]), name)


def assert_recorded_output(version, module, source, name):
    recorded = safetensors.torch.load_file(version.FOLDER / "outputs.safetensors")[name]
    limit = 1e-4 * max(float(recorded.abs().max()), 1)
    torch.testing.assert_close(version2.result(module, source), recorded, atol=limit, rtol=0)


def in_each_version(table):
    """Parametrize a test over the cases that each format version lists under this name."""
    versions = {2: version2, 3: version3}
    return pytest.mark.parametrize(
        ("version", "name"),
        [
            pytest.param(version, name, id=f"{number}-{name}")
            for number, version in versions.items()
            for name in getattr(version, table)
        ],
    )


@in_each_version("MODULES")
def test_pickles_and_state_dicts_of_later_versions(version, name):
    source, build = version.MODULES[name]
    saved, blank = torch.load(version.FOLDER / f"{name}.pt", weights_only=False), build()
    blank.load_state_dict(saved["state_dict"])
    for module in (saved["module"], blank):
        assert_recorded_output(version, module, source, name)


@in_each_version("RESTORERS")
def test_shipped_models_give_what_they_gave_in_later_versions(version, name):
    source, build = version.RESTORERS[name]
    assert_recorded_output(version, build(), source, name)


@pytest.mark.parametrize("name", version3.MODELS)
def test_model_files_of_version_3(name):
    model = load_model(version3.FOLDER / f"{name}.safetensors")
    assert_recorded_output(version3, model, version3.MODELS[name][0], name)


def test_a_complex_dictionary_of_version_3():
    dictionary = load_dictionary(version3.FOLDER / "dictionary.safetensors")
    assert dictionary.filters[0].equal(version3.ATOMS)


def test_a_pickled_solution_of_version_3():
    old = torch.load(version3.FOLDER / "solution.pt", weights_only=False)
    found, expected = (
        (x.codes, x.lam, x.gap, x.converged, x.reconstruct()) for x in (old, version3.solution())
    )
    torch.testing.assert_close(found, expected, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("name", version3.RUNS)
def test_a_run_of_version_3_resumes(name, tmp_path):
    shutil.copy(version3.FOLDER / f"{name}.checkpoint", tmp_path / "checkpoint.safetensors")
    rows = []
    version3.train(name, tmp_path, 4, resume=True, callback=rows.append)
    assert [row["step"] for row in rows] == [3, 4]


def test_a_dictionary_of_version_2():
    dictionary = load_dictionary(version2.FOLDER / "dictionary.safetensors")
    assert dictionary.filters[0].equal(torch.arange(24.0).view(2, 3, 4))
    assert dictionary.alpha.tolist() == [0, 2]


def test_a_run_of_version_2_resumes(tmp_path):
    shutil.copy(version2.FOLDER / "checkpoint.safetensors", tmp_path)
    recipe, rows = replace(version2.RECIPE, steps=4), []
    train_model(version2.PAIRS, tmp_path, recipe, callback=rows.append, resume=True, progress=False)
    assert [row["step"] for row in rows] == [3, 4]


@pytest.mark.parametrize("name", release3.MODULES)
def test_pickles_state_dicts_and_model_files_of_95775f7(name):
    source, build = release3.MODULES[name]
    recorded = safetensors.torch.load_file(release3.FOLDER / "outputs.safetensors")[name]
    saved, blank = torch.load(release3.FOLDER / f"{name}.pt", weights_only=False), build()
    blank.load_state_dict(saved["state_dict"])
    if name == "blind":  # The search amplifies rounding, which differs with the thread count.
        recorded = version2.result(build(), source)
    limit = 1e-4 * max(float(recorded.abs().max()), 1)
    for module in (saved["module"], blank):
        torch.testing.assert_close(version2.result(module, source), recorded, atol=limit, rtol=0)


@pytest.mark.parametrize("name", release3.SOLVES)
def test_a_pickled_solution_of_95775f7_is_whole_and_serves_as_a_warm_start(name):
    old = torch.load(release3.FOLDER / "records.pt", weights_only=False)[name]
    solve = partial(release3.solver().solve, INPUTS["signal"], **release3.SOLVES[name])
    found, expected = (  # The release measured the dual residual against the signal alone.
        (
            x.codes,
            x.reconstruct(),
            x.components(),
            x.objective,
            (x.history or ())[:2],
            solve(None, x).codes,
        )
        for x in (old, solve())
    )
    torch.testing.assert_close(found, expected, atol=1e-4, rtol=1e-4)


def test_pickled_records_of_95775f7():
    records = torch.load(release3.FOLDER / "records.pt", weights_only=False)
    assert records["recipe"] == version2.RECIPE
    assert records["dictionary"].lam == 0.25
    assert records["dictionary"].filters[0].equal(release3.solver().dictionary)
    assert records["estimates"].blurs[0].outcome == "restored"


@pytest.mark.slow
@pytest.mark.parametrize("name", release3.RUNS)
def test_a_run_of_95775f7_resumes(name, tmp_path):
    (run := tmp_path / "model.run").mkdir()
    shutil.copy(release3.FOLDER / f"{name}.checkpoint", run / "checkpoint.safetensors")
    rows = []
    release3.train(name, tmp_path, 2, resume=True, callback=rows.append)
    assert [row["step"] for row in rows] == [2]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "spelling"), [("photo", "auto"), ("photo", "photo"), ("photo-2", None)]
)
def test_a_run_that_recorded_auto_resumes_as_what_it_was(name, spelling, tmp_path):
    recipe, rows = Recipe(steps=1, batch_size=1, crop=16, validation_images=1), []
    first = train_model(version2.PAIRS, tmp_path, recipe, name, progress=False)
    state = load_checkpoint(tmp_path / "checkpoint.safetensors")
    state["recipe"]["start"] = "auto"
    save_checkpoint(state, tmp_path / "checkpoint.safetensors")
    given = version2.PAIRS, tmp_path, replace(recipe, steps=2), spelling
    model = train_model(*given, callback=rows.append, resume=True, progress=False)
    assert type(model) is type(first)
    assert [row["step"] for row in rows] == [2]
    assert load_checkpoint(tmp_path / "checkpoint.safetensors")["recipe"]["start"] == name


def test_a_name_keeps_its_weights():
    files = (Path(__file__).parents[1] / "weights").glob("*.safetensors")
    assert {x.stem: hashlib.sha256(x.read_bytes()).hexdigest()[:12] for x in files} == {
        "admm": "aef858aab7d7",
        "colour": "a9b6c332210f",
        "grain": "2f0d3089e15c",
        "paper": "e787e00ca652",
        "photo": "fe1cf4e94441",
        "photo-2": "102419998c89",
        "photons": "8f2d22365ef5",
        "psf-quality": "a84c4a8522ea",
        "psf-refiner": "50d5dec2e385",
        "unrolled-2": "954f27c5834a",
        "unrolled-plain": "b1a8bfed3863",
        "unrolled": "a0a76c5fa979",
    }


@pytest.mark.parametrize(
    ("module", "name"),
    [
        ("arrays", "restore"),
        ("deblur", "Deblur"),
        ("noise", "estimate_noise"),
        ("psf", "disk_psf"),
        ("solution", "Solution"),
        ("storage", "load_model"),
        ("unrolled", "UnrolledCSC"),
    ],
)
def test_public_names_are_still_where_they_were_defined(module, name):
    assert getattr(importlib.import_module(f"torchcsc.{module}"), name) is getattr(torchcsc, name)
