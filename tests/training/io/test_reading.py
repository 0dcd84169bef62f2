"""A file is read whole and as it is meant, or the true cause is said. Text stays text."""

import io
from pathlib import Path
from xml.etree import ElementTree

import h5py
import numpy as np
import pytest
import tifffile
from pictures import fails, noisy, quantised, stack
from PIL import Image, PngImagePlugin

from torchpd.training._io import writing
from torchpd.training._io.errors import Refusal
from torchpd.training._io.opening import Source, opened
from torchpd.training._io.values import Range

PIXELS = quantised(noisy(stack(2, 2)))[..., :6, :8]
ANGLES = np.array([0.0, 50, 170])
FIELDS = {"data": np.full((3, 2, 4), 60), "data_white": np.full((1, 2, 4), 110)}
FIELDS |= {"data_dark": np.full((1, 2, 4), 10), "theta": ANGLES}


def read(name):
    with opened(Source.named(Path(name))) as raster:
        return raster, raster.pixels.whole()


def linked(file, name, values, kind):
    """`values` under another name, which sorts first, and a link to them as `name`."""
    file[own := f"/a/{name}"] = values
    if kind == "external":
        with h5py.File("other.h5", "a") as other:
            other[own] = values
    links = {"soft": h5py.SoftLink(own), "external": h5py.ExternalLink("other.h5", own)}
    file[name] = links.get(kind, file[own])


@pytest.mark.parametrize("kind", ["soft", "hard", "external"])
@pytest.mark.parametrize("name", [*FIELDS, "the group"])
def test_a_link_in_a_scan_counts_as_its_dataset(name, kind):
    with h5py.File("a.h5", "w") as file, h5py.File("group.h5", "w") as other:
        for key, values in FIELDS.items():
            if key == name:
                linked(file, f"exchange/{key}", values, kind)
            else:
                file[f"{'a' if name == 'the group' else 'exchange'}/{key}"] = other[key] = values
        if name == "the group":
            links = {"soft": h5py.SoftLink("/a"), "external": h5py.ExternalLink("group.h5", "/")}
            file["exchange"] = links.get(kind, file["a"])
        file["loop"] = file["/"]
    raster, values = read("a.h5")
    assert np.allclose(values, np.log(2)) and np.allclose(raster.scan.angles, np.radians(ANGLES))


@pytest.mark.parametrize("kind", ["soft", "hard"])
def test_a_second_name_is_no_second_array(kind):
    with h5py.File("a.h5", "w") as file:
        linked(file, "image", PIXELS[0, 0], kind)
        file["image"].attrs["_FillValue"] = 255
    for name in ("a.h5", "a.h5:image", "a.h5:a/image"):
        raster, values = read(name)
        assert np.array_equal(values, PIXELS[0, 0]) and raster.no_data == (255, 255)


@pytest.mark.parametrize("link", [h5py.SoftLink("/gone"), h5py.ExternalLink("gone.h5", "/white")])
def test_a_broken_link_is_named(link):
    with h5py.File("a.h5", "w") as file:
        file["exchange/data"], file["exchange/data_white"] = FIELDS["data"], link
    with pytest.raises(Refusal, match=r"exchange/data_white as a link to .*gone"):
        read("a.h5")


def test_a_fastmri_slice_has_the_thickness_of_its_reconstruction():
    space = "<{0}><matrixSize><x>{1}</x><y>6</y><z>1</z></matrixSize>"
    space += "<fieldOfView_mm><x>{2}</x><y>3.0</y><z>{3}</z></fieldOfView_mm></{0}>"
    spaces = space.format("encodedSpace", 8, 2, 4.5) + space.format("reconSpace", 4, 1, 3)
    with h5py.File("a.h5", "w") as file:
        linked(file, "kspace", np.ones((2, 8, 6), "c8"), "soft")
        linked(file, "mask", np.arange(6) > 2, "soft")
        file["ismrmrd_header"] = (
            '<?xml version="1.0" encoding="utf-8"?>\n<ismrmrdHeader '
            f'xmlns="http://www.ismrm.org/ISMRMRD"><encoding>{spaces}</encoding></ismrmrdHeader>'
        )
    raster, _ = read("a.h5")
    assert raster.metadata.spacing == {"Y": 0.25, "X": 0.5, "Z": 3} and raster.scan.mask.sum() == 3


def ismrmrd():
    with h5py.File(data := io.BytesIO(), "w") as file:
        numbers = h5py.vlen_dtype("f4")
        fields = [("head", [("version", "u2")]), ("traj", numbers), ("data", numbers)]
        file.create_dataset("dataset/data", (4,), fields)
    return data.getvalue()


MRC = np.array([8, 8, 1, 2], "<i4").tobytes().ljust(208, b"\0") + b"MAP " + bytes(1068)


@pytest.mark.parametrize(
    ("name", "data", "words"),
    [
        ("a.mrc", MRC, "MRC mrc2tif"),
        ("tilt.rec", MRC, "MRC mrc2tif"),
        ("a.cfl", np.ones(64, "c8").tobytes(), "BART readcfl"),
        ("a.hdr", b"# Dimensions\n8 8 1 1 1\n", "BART readcfl"),
        ("b.hdr", np.int32(348).tobytes() + bytes(344), "Analyze nib-convert"),
        ("a.h5", ismrmrd(), "ISMRMRD .npy"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_another_format_is_named_with_its_converter(name, data, words, capsys):
    Path(name).write_bytes(data)
    line = fails(capsys, "reconstruct", name)
    assert all(word in line for word in words.split())


@pytest.mark.parametrize(
    "options",
    [{"ome": True}, {"imagej": True}, {}, {"metadata": None}, {"compression": "jpeg"}],
    ids=str,
)
def test_a_cut_tiff_is_refused_unless_nothing_was_lost(options):
    tifffile.imwrite("a.tif", PIXELS, **{"metadata": {"axes": "ZCYX"}} | options)
    data, (whole, values), refused = Path("a.tif").read_bytes(), read("a.tif"), 0
    for cut in (1, 100, *range(17, len(data) - 8, 41)):
        Path("b.tif").write_bytes(data[:-cut])
        try:
            raster, found = read("b.tif")
        except Refusal as error:
            refused += 1
            assert "truncated" in str(error)
        else:
            assert raster.axes == whole.axes and np.array_equal(found, values)
    assert refused > 10


@pytest.mark.parametrize("key", ["UUID", "shape", "axes", "truncated", "Comment", "SizeX"])
def test_text_stays_text_or_its_loss_is_said(key):
    info, text, said = PngImagePlugin.PngInfo(), 'a <b> & "c"', []
    info.add_text(key, text)
    Image.fromarray(PIXELS[0, 0]).save("a.png", pnginfo=info)
    with opened(Source(Path("a.png"))) as raster:
        for name in ("b.tif", "b.ome.tif"):
            writing.write(Path(name), raster, Range(0, 255), said.append)
            assert np.array_equal(read(name)[1], PIXELS[0, 0])
    with tifffile.TiffFile("b.tif") as plain, tifffile.TiffFile("b.ome.tif") as ome:
        stated = plain.shaped_metadata[0]
        assert stated.get(f"text:{key}", stated.get(key)) == text
        assert ElementTree.fromstring(ome.ome_metadata).find(".//{*}Pixels").get("SizeX") == "8"
    assert said == ["b.ome.tif: it does not keep the source's text"]
