"""Stacks whose pages are spread over files, positions and channels keep their axes."""

import itertools
import json
import struct
from pathlib import Path

import numpy as np
import pytest
import tifffile

from torchcsc import Estimates

DEBLUR = "deblur {} --psf psf.npy -o out.ome.tif"
ROOT = '<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" UUID="urn:uuid:{}">{}</OME>'


@pytest.fixture(autouse=True)
def volumes(run, monkeypatch):
    """Each volume that reaches the solver, as its planes' values. It comes back raised by one."""
    seen = []

    def restore(colour, *rest):
        seen.append(colour[..., 0, 0, 0].tolist())
        return colour + 1, Estimates()

    monkeypatch.setattr("torchcsc.restoration.stacks.restore_samples", restore)
    np.save("psf.npy", np.pad(np.ones((1, 1, 1)), 2))
    return seen


def value(r, t, z, c):
    return 1000 * r + 100 * t + 10 * z + c


def pages(planes):
    return np.array([np.full((6, 7), value(*plane)) for plane in planes], np.uint16)


def grid(*sizes):
    return list(itertools.product(*map(range, sizes)))


def image(position, sizes, content):
    t, z, c = sizes
    channels = "".join(f'<Channel ID="Channel:{position}:{n}" Name="dye {n}"/>' for n in range(c))
    return (
        f'<Image ID="Image:{position}"><Pixels ID="Pixels:{position}" DimensionOrder="XYCZT" '
        f'Type="uint16" SizeX="7" SizeY="6" SizeT="{t}" SizeZ="{z}" SizeC="{c}" '
        f'PhysicalSizeZ="0.3">{channels}{content}</Pixels></Image>'
    )


def dataset(files, sizes):
    """The Images of a dataset whose files hold these (position, T, Z, C) planes."""
    blocks, records = {}, {}
    for name, planes in files.items():
        for page, (r, t, z, c) in enumerate(planes):
            blocks[r] = blocks.get(r, "") + (
                f'<TiffData IFD="{page}" FirstT="{t}" FirstZ="{z}" FirstC="{c}">'
                f'<UUID FileName="{name}">urn:uuid:{name}</UUID></TiffData>'
            )
            record = f'<Plane TheT="{t}" TheZ="{z}" TheC="{c}" DeltaT="{value(r, t, z, c)}"/>'
            records[r] = records.get(r, "") + record
    return "".join(image(r, sizes, blocks[r] + records[r]) for r in sorted(blocks))


def save(name, planes, content, **options):
    xml = ROOT.format(name, content)
    options |= {"description": xml, "metadata": None, "photometric": "minisblack"}
    tifffile.imwrite(name, pages(planes), **options)


def written():
    with tifffile.TiffFile("out.ome.tif") as tiff:
        series = [(x.axes, (x.asarray()[..., 0, 0] - 1).tolist()) for x in tiff.series]
        return series, tiff.ome_metadata


@pytest.mark.parametrize("axis", [0, 1, 3], ids=["positions", "times", "channels"])
def test_one_file_of_several_becomes_a_dataset_of_its_own(run, volumes, axis):
    everything = grid(2, 2, 3, 2)
    files = {f"{n}.ome.tif": [x for x in everything if x[axis] == n][::-1] for n in (0, 1)}
    save("1.ome.tif", files["1.ome.tif"], dataset(files, (2, 3, 2)))
    Path("1.ome.tif").rename("renamed.ome.tif")
    assert "other files' planes is dropped" in run(DEBLUR.format("renamed.ome.tif"))
    values = np.array([value(*x) for x in everything]).reshape(2, 2, 3, 2).take([1], axis)
    assert sorted(volumes) == sorted(values.swapaxes(2, 3).reshape(-1, 3).tolist())
    series, xml = written()
    axes = {0: "TZCYX", 1: "ZCYX", 3: "TZYX"}[axis]
    assert series == [(axes, position.squeeze().tolist()) for position in values]
    assert ('Name="dye 0"' in xml, 'Name="dye 1"' in xml) == (axis != 3, True)
    assert (xml.count("<Plane "), xml.count("UUID")) == (12, 0)
    assert 'PhysicalSizeZ="0.3"' in xml


def test_positions_of_different_depths(run, volumes):
    with tifffile.TiffWriter("in.ome.tif") as tiff:
        for r, depth in enumerate((3, 2)):
            stack = pages((r, 0, *x) for x in grid(depth, 2)).reshape(depth, 2, 6, 7)
            tiff.write(stack, photometric="minisblack", metadata={"axes": "ZCYX"})
    assert run(DEBLUR.format("in.ome.tif")) == ""
    assert volumes == [[0, 10, 20], [1, 11, 21], [1000, 1010], [1001, 1011]]
    expected = [[0, 1], [10, 11], [20, 21]], [[1000, 1001], [1010, 1011]]
    assert written()[0] == [("ZCYX", position) for position in expected]


def test_an_acquisition_with_dropped_frames_that_stopped_early(run, volumes):
    planes = [x for x in grid(1, 2, 4, 2)[:11] if x != (0, 0, 1, 1)]
    save("in.ome.tif", planes, dataset({"in.ome.tif": planes}, (5, 4, 2)))
    run(DEBLUR.format("in.ome.tif"))
    assert volumes == [[0, 10, 20, 30], [1, 21, 31], [100, 110], [101]]
    with tifffile.TiffFile("out.ome.tif") as tiff:
        assert [page.asarray()[0, 0] - 1 for page in tiff.pages] == [value(*x) for x in planes]


def test_phases_that_are_interleaved_with_the_slices(run, volumes):
    stack = pages(grid(1, 1, 3, 2)).reshape(3, 2, 6, 7)
    tifffile.imwrite("in.ome.tif", stack, photometric="minisblack", metadata={"axes": "ZAYX"})
    run(DEBLUR.format("in.ome.tif"))
    assert volumes == [[0, 10, 20], [1, 11, 21]]
    assert written()[0] == [("ZAYX", stack[..., 0, 0].tolist())]


def test_the_axes_come_from_a_companion_file_and_are_not_guessed_without_it(run, volumes):
    planes = grid(1, 1, 3, 2)
    save("in.ome.tif", planes, '<BinaryOnly MetadataFile="set.companion.ome" UUID="urn:uuid:0"/>')
    assert "of unknown arrangement" in run(DEBLUR.format("in.ome.tif"), status=1)
    Path("set.companion.ome").write_text(ROOT.format(0, dataset({"in.ome.tif": planes}, (1, 3, 2))))
    run(DEBLUR.format("in.ome.tif"))
    assert volumes == [[0, 10, 20], [1, 11, 21]]


def add_index_map(name, planes):
    """Give a file Micro-Manager's header, which follows TIFF's, and its map of the pages."""
    with tifffile.TiffFile(name) as tiff:
        offsets, first = [page.offset for page in tiff.pages], tiff.pages.first
        size = 2 + 12 * len(first.tags) + 4
    content = bytearray(Path(name).read_bytes())
    offsets[0] = len(content)  # The first directory makes way for the header.
    content += content[8 : 8 + size]
    summary = json.dumps({"MicroManagerVersion": "2", "Frames": 1}).encode()
    header = struct.pack(
        "<9I", offsets[0], 54773648, len(content), 0, 0, 0, 0, 2355492, len(summary)
    )
    content[4 : 40 + len(summary)] = header + summary
    content += struct.pack("<II", 3453623, len(planes))
    for (r, t, z, c), offset in zip(planes, offsets, strict=True):
        content += struct.pack("<5I", c, z, t, r, offset)
    Path(name).write_bytes(content)


@pytest.mark.parametrize("has_xml", [True, False])
def test_micro_manager(run, volumes, has_xml):
    files = {f"{r}.ome.tif": [(r, 0, z, c) for c, z in grid(2, 3)] for r in (0, 1)}
    planes, tags = files["1.ome.tif"], [(51123, "s", 0, '{"Camera": "demo"}', False)]
    save("1.ome.tif", planes, dataset(files, (1, 3, 2)), extratags=tags)
    if not has_xml:
        tifffile.tiffcomment("1.ome.tif", " ")
    add_index_map("1.ome.tif", planes)
    run(DEBLUR.format("1.ome.tif"))
    assert volumes == [[1000, 1010, 1020], [1001, 1011, 1021]]
    assert written()[0] == [("ZCYX", [[1000, 1001], [1010, 1011], [1020, 1021]])]


@pytest.mark.parametrize("kind", ["ome", "imagej"])
@pytest.mark.parametrize(("axes", "words"), [("TYX", "time points"), ("CYX", "channels")])
def test_what_the_file_calls_times_or_channels_is_never_depth(run, volumes, kind, axes, words):
    tifffile.imwrite("in.tif", pages(grid(1, 6, 1, 1)), metadata={"axes": axes}, **{kind: True})
    assert f"its pages are {words}" in run(DEBLUR.format("in.tif"), status=1)
    assert volumes == []
