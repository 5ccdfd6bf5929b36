"""Each notebook runs top to bottom at a small size, and shows what its text says."""

import re
from pathlib import Path

import pytest

nbclient = pytest.importorskip("nbclient")
nbformat = pytest.importorskip("nbformat")

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))
# What replaces the notebook's parameters, and what must hold at its end.
RUNS = {
    "boundary": (
        "iterations = 100",
        ["false_edge['zero_pad'] > 0.02", "abs(false_edge['symmetric']) < 0.001"],
    ),
    "codes": (
        "size, steps = 64, 60",
        [
            "fusion['fused'] > max(fusion['left in focus'], fusion['right in focus']) + 1",
            "parts['cartoon'] > parts['mixture'] + 3",
            "prox['learned prox'] > prox['learned λ']",
            "maps['λ map'] > maps['learned λ']",
        ],
    ),
    "deblurring": (
        "size = 64",
        ["psnr(restored) > psnr(blurred) + 2", "psnr(repaired) > psnr(blurred)"],
    ),
    "layer": (
        "steps = 40",
        ["losses[-1] < 0.7 * losses[0]", "(layer.dictionary - initial).norm() > 0.5"],
    ),
    "operators": (
        "size = 32",
        [
            "enlarged['sparse coding'] > enlarged['bicubic']",
            "mri['plug and play'] > mri['zero-filled'] + 1",
            "slices['sparse coding'] > slices['back-projection'] + 2",
        ],
    ),
    "photons": ("size = 32", ["error['restored'] < 0.7 * error['counts']", "abs(flux - 1) < 0.03"]),
    "training": (
        "steps, crop = 30, 48",
        ["metrics[-1]['psnr'] > metrics[0]['psnr']", "psnr['restored'] > psnr['blurred'] + 1"],
    ),
    "waveforms": ("steps = 60", ["min(correlations) > 0.95", "found > 0.9"]),
}
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def check_outputs(cells):
    for cell in cells:
        outputs = cell.get("outputs", [])
        pictures = [x for x in outputs if {"image/png", "image/jpeg"} & set(x.get("data", ()))]
        if re.search(r"^(plt\.)?show\(", cell.source, re.MULTILINE):
            assert pictures, cell.source
        for output in outputs:
            assert output.output_type != "error"
            assert output.get("name") != "stderr", output.text
            text = output.get("text") or output.data.get("text/plain", "")
            assert not re.search(r"[/\\]\w+[/\\]", text), f"a path in {text!r}"


def test_every_notebook_has_a_run():
    assert {path.stem for path in NOTEBOOKS} == set(RUNS)


@each_notebook
@pytest.mark.slow
def test_runs_at_a_small_size(path, tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)  # so that the kernel draws inline
    notebook = nbformat.read(path, as_version=4)
    parameters, claims = RUNS[path.stem]
    (cell,) = (cell for cell in notebook.cells if "parameters" in cell.metadata.get("tags", ()))
    cell.source = parameters
    notebook.cells += [nbformat.v4.new_code_cell(f"assert {claim}") for claim in claims]
    nbclient.execute(notebook, cwd=str(tmp_path))
    check_outputs(notebook.cells)
    assert not list(tmp_path.iterdir())


@each_notebook
def test_stored_outputs_are_complete_clean_and_small(path):
    check_outputs(nbformat.read(path, as_version=4).cells)
    assert path.stat().st_size < 400_000
