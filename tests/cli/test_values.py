from argparse import ArgumentTypeError
from pathlib import Path

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torchcsc.cli import values
from torchcsc.psf.builders import disk_psf, gaussian_psf, motion_psf

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=100)


@seeded
@given(st.floats(0.01, 20), st.floats(-720, 720))
def test_psf_syntax_reaches_the_builders(size, angle):
    assert torch.equal(values.psf(f"gaussian:{size}"), gaussian_psf(size))
    assert torch.equal(values.psf(f"Disk: {size}"), disk_psf(size))
    assert torch.equal(values.psf(f"motion:{size}, {angle}"), motion_psf(size, angle))
    assert torch.equal(values.psf(f"motion:{size}"), motion_psf(size))


@pytest.mark.slow
@seeded
@given(
    st.sampled_from(["gaussian", "disk", "motion", "box", ""]),
    st.lists(
        st.sampled_from(["0", "3", "-2", ".5", "1e-320", "1e9", "1e999", "nan", "1_0", "٣"])
        | st.text(max_size=2),
        max_size=3,
    ),
)
def test_any_psf_text_gives_a_psf_or_a_reason(name, numbers):
    try:
        psf = values.psf(f"{name}:{','.join(numbers)}")
    except ArgumentTypeError:
        return
    assert psf.min() >= 0
    assert psf.sum().item() == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("gaussian:1,5", "such as gaussian:1.5"),
        ("disk:", "expected disk:RADIUS"),
        ("disk:-1", "radius must be positive"),
        ("gauss:2", "no file 'gauss:2'; expected a file, auto, or numbers after one of gaussian:"),
    ],
)
def test_psf_mistakes(text, cause):
    with pytest.raises(ArgumentTypeError, match=cause):
        values.psf(text)


def test_file_named_like_a_builder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("disk:3").touch()
    assert values.psf("disk:3") == Path("disk:3")


def test_sizes():
    sizes = ["500MB", "1.5g", "2 GiB", "4096"]
    assert list(map(values.byte_count, sizes)) == [5e8, 1.5e9, 2**31, 4096]
    for text in ["", "0", "-1G", "1,5G", "1e999", "lots"]:
        with pytest.raises(ArgumentTypeError, match="such as 500MB"):
            values.byte_count(text)
