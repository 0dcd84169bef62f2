"""Files that each format's own library wrote come back restored, in their form and units."""

import gzip
import shutil
from pathlib import Path

import h5py
import imagecodecs
import nibabel
import numpy as np
import png
import pydicom
import pytest
import scipy.io
import tifffile
import torch
from pictures import (
    CLEAN,
    fails,
    gains,
    load,
    noisy,
    quantised,
    run,
    save,
    score,
    stack,
    write_dicom,
)
from PIL import ExifTags, Image, ImageCms, PngImagePlugin

from torchpd.layers import LearnedTV
from torchpd.training import read_image

NOISY = quantised(noisy()) / 255
PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
DICOM_SAMPLES = Path(pydicom.__file__).parent / "data" / "test_files"
NIFTI_SAMPLES = Path(nibabel.__file__).parent / "tests" / "data"
# A type, and the values of black and white in it.
UNITS = {
    "8 bits": ("u1", 0, 255),
    "16 bits": ("u2", 0, 65535),
    "12 in 16": ("u2", 0, 4095),
    "Hounsfield": ("i2", -1000, 3000),
    "floats": ("f4", 0, 1),
    "0 to 255": ("f8", 0, 255),
    "tiny": ("f4", 0, 1e-6),
}
RESULTS = {"npz": "npy", "mat": "npy", "h5": "npy", "dcm": "tif", "pgm": "png", "avif": "png"}


@pytest.fixture(scope="module")
def expected():
    with torch.no_grad():
        x = LearnedTV.pretrained("camera")(torch.tensor(NOISY).float()[None, None])
    assert score(x[0, 0].numpy()) > score(NOISY) + 4
    return score(x[0, 0].numpy())


@pytest.mark.parametrize(
    ("suffix", "units"),
    [
        *((s, u) for s in ("tif", "nii.gz", "npy") for u in UNITS),
        *((s, u) for s in ("ome.tif", "nii", "npz", "mat", "h5") for u in ("12 in 16", "floats")),
        *(("dcm", u) for u in ("8 bits", "12 in 16", "Hounsfield")),
        *((s, u) for s in ("png", "pgm") for u in ("8 bits", "16 bits")),
        ("avif", "8 bits"),
    ],
)
def test_the_same_picture_scores_alike_in_every_format(suffix, units, expected, capsys):
    dtype, low, high = UNITS[units]
    values = low + NOISY * (high - low)
    save(f"a.{suffix}", (values if "f" in dtype else np.rint(values)).astype(dtype))
    run(capsys, f"reconstruct a.{suffix}")
    x = load(f"a-restored.{RESULTS.get(suffix, suffix)}")
    assert x.dtype == dtype
    assert score((x.astype(float) - low) / (high - low)) == pytest.approx(expected, abs=0.1)


@pytest.mark.parametrize("target", ["tif", "ome.tif", "nii", "nii.gz", "npy"])
@pytest.mark.parametrize("source", ["tif", "nii", "npz"])
def test_a_stack_converts(source, target, capsys):
    clean = stack(5)
    y = quantised(noisy(clean), 4095, "i2")
    save(f"a.{source}", np.moveaxis(y, 0, 2) if source == "nii" else y)
    run(capsys, f"reconstruct a.{source} --out b.{target}")
    x = load(f"b.{target}")
    ends_in_planes = "nii" in target or (source, target) == ("nii", "npy")
    assert x.dtype == y.dtype
    assert gains((np.moveaxis(x, 2, 0) if ends_in_planes else x) / 4095, y / 4095, clean) > 3


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"metadata": None, "compression": "lzw"},
        {"bigtiff": True, "byteorder": ">", "tile": (16, 16)},
        {"truncate": True},
        {"volumetric": True},
        {"bitspersample": 12},
        {"metadata": {"axes": "TYX", "stain": "DAPI"}, "description": "a note"},
    ],
    ids=str,
)
def test_a_stack_replaced_in_place_keeps_every_page(options, capsys):
    clean = stack(5)
    tifffile.imwrite("a.tif", y := quantised(noisy(clean), 4095, "u2"), **options)
    with tifffile.TiffFile("a.tif") as file:
        before = file.series[0].axes, file.pages[0].compression, file.pages[0].bitspersample
    assert "5/5" in run(capsys, "reconstruct a.tif --out a.tif --overwrite")
    with tifffile.TiffFile("a.tif") as file:
        assert (
            file.series[0].axes,
            file.pages[0].compression,
            file.pages[0].bitspersample,
        ) == before
        assert gains(file.asarray() / 4095, y / 4095, clean) > 3
        if "description" in options:
            assert file.shaped_metadata[0]["stain"] == "DAPI"
            assert file.pages[0].description == "a note"
    assert [path.name for path in Path().iterdir()] == ["a.tif"]


@pytest.mark.parametrize("metadata", [None, {}])
def test_pages_written_one_by_one_keep_their_own_tags(metadata, capsys):
    clean = stack(3)
    for n, plane in enumerate(y := quantised(noisy(clean))):
        tifffile.imwrite("a.tif", plane, append=True, description=f"t={n}", metadata=metadata)
    run(capsys, "reconstruct a.tif")
    with tifffile.TiffFile("a-restored.tif") as file:
        assert [page.description for page in file.pages] == ["t=0", "t=1", "t=2"]
        assert gains(np.array([page.asarray() for page in file.pages]) / 255, y / 255, clean) > 3


def test_an_imagej_hyperstack_has_a_noise_level_for_each_channel(capsys):
    clean = stack(2, 2, 2)
    y = noisy(clean, np.array([0.015, 0.1])[:, None, None]).astype("f4")
    luts = [np.outer(colour, np.arange(256)).astype("u1") for colour in np.eye(3)[:2]]
    stated = {"axes": "TZCYX", "spacing": 2.5, "unit": "um", "finterval": 0.5, "mode": "composite"}
    stated |= {"LUTs": luts, "Info": "objective 40x", "Labels": list("abcdefgh")}
    tifffile.imwrite("a.tif", y, imagej=True, resolution=(4, 4), metadata=stated)
    assert "does not keep" not in run(capsys, "reconstruct a.tif")
    with tifffile.TiffFile("a.tif") as old, tifffile.TiffFile("a-restored.tif") as new:
        np.testing.assert_equal(new.imagej_metadata, old.imagej_metadata)
        assert new.pages[0].resolution == (4, 4) and new.series[0].dataoffset is not None
        assert gains(new.asarray(), y, clean) > 1
    run(capsys, "reconstruct a.tif --out b.nii")
    assert nibabel.load("b.nii").header.get_zooms()[:4] == pytest.approx((25e-5, 25e-5, 25e-4, 0.5))


@pytest.mark.parametrize("factor", [1, 2])
def test_ome_tiff_keeps_its_images_channels_and_sizes(factor, capsys):
    clean = stack(2, 2, 2)
    stated = {"axes": "CZYX", "PhysicalSizeX": 0.2, "PhysicalSizeZ": 3.0}
    with tifffile.TiffWriter("a.ome.tif") as file:
        for name, image in zip("ab", y := quantised(noisy(clean)), strict=True):
            file.write(image, metadata=stated | {"Name": name, "Channel": {"Name": ["GFP", "µ"]}})
    run(capsys, "reconstruct a.ome.tif" + " --factor 2 --iterations 2" * (factor > 1))
    Path("a.ome.tif").unlink()
    with tifffile.TiffFile("a-restored.ome.tif") as file:
        assert [(s.name, s.axes) for s in file.series] == [("a", "CZYX"), ("b", "CZYX")]
        x = np.array([series.asarray() for series in file.series]) / 255
        pixels = tifffile.xml2dict(file.ome_metadata)["OME"]["Image"][1]["Pixels"]
    assert (pixels["PhysicalSizeX"], pixels["PhysicalSizeZ"]) == (0.2 / factor, 3.0)
    assert [channel["Name"] for channel in pixels["Channel"]] == ["GFP", "µ"]
    assert x.shape[-2:] == (24 * factor, 32 * factor)
    assert factor > 1 or gains(x, y / 255, clean) > 3


@pytest.mark.parametrize("planar", ["contig", "separate"])
@pytest.mark.parametrize("extra", [("unspecified",), ("unassalpha",), ("unspecified",) * 4])
def test_every_sample_but_alpha_is_restored(extra, planar, capsys):
    clean, axis = stack(1 + len(extra)), 2 * (planar == "contig")
    y = quantised(noisy(clean))
    layout = {"photometric": "minisblack", "planarconfig": planar, "extrasamples": extra}
    tifffile.imwrite("a.tif", np.moveaxis(y, 0, axis), **layout)
    run(capsys, "reconstruct a.tif")
    x, count = np.moveaxis(load("a-restored.tif"), axis, 0), len(y) - ("unassalpha" in extra)
    assert gains(x[:count] / 255, y[:count] / 255, clean[:count]) > 3
    assert np.array_equal(x[count:], y[count:])


def test_previews_and_raw_files_are_not_taken_for_the_picture(capsys):
    with tifffile.TiffWriter("a.tif") as file:
        file.write(quantised(CLEAN[::5, ::5]), subfiletype=1, metadata=None)
        file.write(quantised(NOISY), metadata=None)
    assert "preview" in fails(capsys, "reconstruct a.tif")
    assert "other pages" in run(capsys, "reconstruct a.tif --dataset 1 --out b.tif")
    assert score(load("b.tif") / 255) > score(NOISY) + 4
    assert "destroy" in fails(capsys, "reconstruct a.tif --dataset 1 --out a.tif --overwrite")
    tifffile.imwrite("a.dng", quantised(CLEAN), extratags=[(50706, 1, 4, b"\1\4\0\0", True)])
    assert "raw file" in fails(capsys, "reconstruct a.dng")


@pytest.mark.parametrize("options", [{}, {"imagej": True}, {"metadata": None}, {"ome": True}])
def test_a_truncated_stack_is_not_taken_for_a_shorter_one(options, capsys):
    tifffile.imwrite("a.tif", quantised(stack(6)), **options)
    Path("a.tif").write_bytes(Path("a.tif").read_bytes()[:3000])
    assert "a.tif is truncated" in fails(capsys, "reconstruct a.tif")


@pytest.mark.parametrize("suffix", ["tif", "png"])
def test_a_look_up_table_is_kept_and_its_indices_are_restored(suffix, expected, capsys):
    image = Image.fromarray(quantised(NOISY))
    image.putpalette(green := [part for level in range(256) for part in (0, level, 0)])
    image.save(f"a.{suffix}")
    for target in ("tif", "png"):
        run(capsys, f"reconstruct a.{suffix} --out b.{target}")
        with Image.open(f"b.{target}") as result:
            assert result.getpalette() == green
            assert score(np.asarray(result) / 255) == pytest.approx(expected, abs=0.1)


def test_one_noisy_colour_is_restored(expected, capsys):
    save("a.png", quantised(NOISY[..., None] * [0, 1, 0]))
    run(capsys, "reconstruct a.png")
    assert score(load("a-restored.png")[..., 1] / 255) == pytest.approx(expected, abs=0.1)


def test_white_as_zero_is_no_negative(expected, capsys):
    tifffile.imwrite("a.tif", (1 - NOISY).astype("f4"), photometric="miniswhite")
    tifffile.imwrite("b.tif", quantised(1 - NOISY), photometric="miniswhite")
    run(capsys, "reconstruct a.tif")
    run(capsys, "reconstruct b.tif --format png")
    for x in (read_image("a-restored.tif")[0].numpy(), load("b-restored.png") / 255):
        assert score(x) == pytest.approx(expected, abs=0.1)


def test_sixteen_bits_of_ppm_avif_and_cmyk(capsys):
    clean = np.moveaxis(stack(4), 0, 2)
    y = quantised(noisy(clean), 65535, "u2")
    Path("a.ppm").write_bytes(b"P6\n32 24\n65535\n" + y[..., :3].astype(">u2").tobytes())
    Path("b.avif").write_bytes(imagecodecs.avif_encode(y[..., :3] >> 4, 100, bitspersample=12))
    tifffile.imwrite("c.tif", y, photometric="separated")
    for name, step in (("a.ppm", 1), ("b.avif", 16)):
        assert (
            np.abs(read_image(name).permute(1, 2, 0).numpy() * 65535 - y[..., :3]).max() < step + 1
        )
    run(capsys, "reconstruct a.ppm b.avif c.tif")
    for name in ("a-restored.png", "b-restored.png"):
        _, _, rows, info = png.Reader(bytes=Path(name).read_bytes()).read()
        assert info["bitdepth"] == 16
        assert score(np.reshape(list(rows), (24, 32, 3)) / 65535, clean[..., :3]) > 26
    with tifffile.TiffFile("c-restored.tif") as file:
        assert file.pages[0].photometric == tifffile.PHOTOMETRIC.SEPARATED
        assert score(file.asarray() / 65535, clean) > 26


@pytest.mark.parametrize("target", ["png", "tif", "jpg", "webp", "avif"])
@pytest.mark.parametrize("source", ["jpg", "png", "tif"])
def test_a_photograph_keeps_its_metadata_and_is_turned_once(source, target, capsys):
    exif = Image.Exif()
    exif.update({ExifTags.Base.Orientation: 6, ExifTags.Base.Model: "Box Brownie"})
    exif[ExifTags.IFD.Exif] = {ExifTags.Base.ISOSpeedRatings: 3200}
    exif[ExifTags.IFD.GPSInfo] = {ExifTags.GPS.GPSLatitudeRef: "N"}
    image = Image.fromarray(quantised(NOISY[:16, :24, None] * [1, 1, 1]))
    image.save(f"a.{source}", exif=exif.tobytes(), dpi=(300, 150), icc_profile=PROFILE)
    said = run(capsys, f"reconstruct a.{source} --out b.{target}")
    with Image.open(f"b.{target}") as result:
        kept = result.getexif()
        assert result.size == (16, 24) and kept.get(ExifTags.Base.Orientation, 1) == 1
        assert kept[ExifTags.Base.Model] == "Box Brownie"
        assert kept.get_ifd(ExifTags.IFD.Exif)[ExifTags.Base.ISOSpeedRatings] == 3200
        assert kept.get_ifd(ExifTags.IFD.GPSInfo)[ExifTags.GPS.GPSLatitudeRef] == "N"
        assert result.info["icc_profile"] == PROFILE
        if target in ("webp", "avif"):
            assert "pixel size" in said
        else:
            assert result.info["dpi"] == pytest.approx((150, 300), abs=0.1)


@pytest.mark.parametrize("name", ["1.png", "1.tif", "P.png", "P.tif", "LAB.tif"])
def test_a_kind_of_pixel_that_changes_is_said(name, capsys):
    mode = name.split(".")[0]
    Image.fromarray(quantised(NOISY[:8, :8, None] * [1, 0.5, 1])).convert(mode).save(name)
    said = run(capsys, f"reconstruct {name}")
    assert {"1": "under 8 bits", "P": "palette", "LAB": "LAB colours"}[mode] in said


@pytest.mark.parametrize("depth", [4, 8, 16])
def test_a_transparent_grey_becomes_alpha(depth, capsys):
    with open("a.png", "wb") as file:
        png.Writer(3, 1, greyscale=True, bitdepth=depth, transparent=5).write(file, [[4, 5, 6]])
    run(capsys, "reconstruct a.png")
    (row,) = png.Reader(bytes=Path("a-restored.png").read_bytes()).read()[2]
    assert [alpha > 0 for alpha in row[1::2]] == [True, False, True]


def test_a_private_file_that_is_replaced_stays_private(capsys):
    save("a.tif", quantised(NOISY[:8, :8]))
    Path("a.tif").chmod(0o600)
    run(capsys, "reconstruct a.tif --out a.tif --overwrite")
    assert Path("a.tif").stat().st_mode & 0o777 == 0o600


def test_a_deep_png_keeps_its_text_and_gamma(capsys):
    info = PngImagePlugin.PngInfo()
    info.add_text("Title", "Zoë")
    info.add(b"gAMA", (50000).to_bytes(4))
    Image.fromarray(quantised(NOISY, 65535, "u2")).save("a.png", pnginfo=info, dpi=(72, 72))
    assert "does not keep" not in run(capsys, "reconstruct a.png")
    with Image.open("a.png") as old, Image.open("a-restored.png") as new:
        assert new.info == old.info and new.mode == old.mode
    assert "pixel size, text" in run(capsys, "reconstruct a.png --out b.npy")


def test_an_animation_keeps_its_frames(capsys):
    first, *rest = map(Image.fromarray, y := quantised(noisy(clean := stack(3))))
    first.save("a.png", save_all=True, append_images=rest)
    run(capsys, "reconstruct a.png")
    assert gains(load("a-restored.tif") / 255, y / 255, clean) > 3
    assert "3 planes" in fails(capsys, "reconstruct a.png --out b.png")
    with pytest.warns(UserWarning, match="holds 3 images"):
        assert read_image("a.png").shape == (1, 24, 32)


def test_a_dicom_series_is_sorted_rescaled_and_placed(capsys):
    clean, facing = stack(4), [0, 1, 0, 0, 0, -1]  # sagittal
    y = quantised(noisy(clean), 2000, "i2") - 1000
    Path("ct").mkdir()
    for n, name in enumerate(["1.2.9", "1.2.10", "IM7", "0.dcm"]):
        intercept, place = -1024 - n, [10 - 3 * n, 20, 30]
        tags = {"SeriesInstanceUID": "1.2", "InstanceNumber": 9 - n, "PixelSpacing": [0.5, 0.7]}
        tags |= {"ImagePositionPatient": place, "ImageOrientationPatient": facing}
        stored = (y[n] - intercept).astype("u2")
        write_dicom(f"ct/{name}", stored, RescaleSlope=1, RescaleIntercept=intercept, **tags)
    assert "DICOM tags" in run(capsys, "reconstruct ct")
    image = nibabel.load("ct-restored/0.nii.gz")
    x = np.moveaxis(image.get_fdata(), 2, 0)
    assert gains((x + 1000) / 2000, (y + 1000) / 2000, clean) > 3
    assert image.header.get_zooms() == pytest.approx((0.5, 0.7, 3))
    # Row 2 and column 4 of the second slice, from LPS to RAS.
    assert image.affine @ [2, 4, 1, 1] == pytest.approx([-7, -22.8, 29, 1])
    run(capsys, "reconstruct ct/* --out b.tif")
    assert np.array_equal(load("b.tif"), x)
    assert "4 × 24 × 32 pixels" in fails(capsys, "reconstruct ct --out c.npy --max-pixels 3000")


@pytest.mark.parametrize(
    "name",
    [
        *("CT_small", "MR_small", "MR_small_bigendian", "MR_small_RLE", "MR_small_jp2klossless"),
        *("MR_small_jpeg_ls_lossless", "rtdose", "SC_rgb_rle_16bit_2frame", "SC_rgb_small_odd"),
        *("SC_ybr_full_422_uncompressed", "SC_rgb_jpeg_dcmtk"),
    ],
)
def test_the_samples_of_pydicom(name, capsys):
    shutil.copy(DICOM_SAMPLES / f"{name}.dcm", "a.dcm")
    run(capsys, "reconstruct a.dcm --noise 0 --iterations 1 --out b.npy")
    oracle = pydicom.dcmread(DICOM_SAMPLES / "MR_small.dcm" if "MR" in name else "a.dcm")
    values = pydicom.pixels.apply_modality_lut(oracle.pixel_array, oracle)
    values = values * float(oracle.get("DoseGridScaling", 1))
    np.testing.assert_allclose(load("b.npy"), values, atol=0.003 * np.ptp(values))


@pytest.mark.parametrize(
    "name", ["anatomical.nii", "functional.nii", "standard.nii.gz", "resampled_anat_moved.nii"]
)
def test_the_samples_of_nibabel(name, capsys):
    run(capsys, f"reconstruct {NIFTI_SAMPLES / name} --noise 0 --iterations 1 --out .")
    old, new = nibabel.load(NIFTI_SAMPLES / name), nibabel.load(name)
    assert new.header == old.header and new.dataobj.slope == old.dataobj.slope
    values = old.get_fdata()
    np.testing.assert_allclose(new.get_fdata(), values, atol=0.003 * np.nanmax(values))


@pytest.mark.parametrize("kind", [nibabel.Nifti2Image, nibabel.Nifti1Pair])
def test_a_magnified_nifti_stays_in_place(kind, capsys):
    affine = np.array([[0, 2, 0, 5], [-1, 0, 0, 6], [0, 0, 3, 7], [0, 0, 0, 1.0]])
    image = kind(CLEAN[:8, :10, None].astype("f4"), affine)
    image.header.extensions.append(nibabel.nifti1.Nifti1Extension("comment", b"a remark"))
    image.to_filename(name := "a.hdr" if kind is nibabel.Nifti1Pair else "a.nii")
    run(capsys, f"reconstruct {name} --factor 2 --iterations 2")
    result = nibabel.load("a-restored.nii")
    assert result.shape == (16, 20, 1) and result.header.extensions[0].content == b"a remark"
    assert result.affine @ [0.5, 0.5, 0, 1] == pytest.approx(affine[:, 3])
    assert result.header.get_zooms() == (0.5, 1, 3)


def test_matlab_7_3_has_its_axes_reversed(expected, capsys):
    with h5py.File("a.mat", "w", userblock_size=512) as file:
        file.create_dataset("image", data=NOISY.T).attrs["MATLAB_class"] = np.bytes_("double")
    with open("a.mat", "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    run(capsys, "reconstruct a.mat")
    assert score(load("a-restored.npy")) == pytest.approx(expected, abs=0.1)


def test_a_sound_file_that_is_not_read_is_not_called_damaged(capsys):
    scipy.io.savemat("a.mat", {"scan": {"image": NOISY}})
    assert "structs" in fails(capsys, "reconstruct a.mat")
    Path("a.dcm.gz").write_bytes(gzip.compress((DICOM_SAMPLES / "CT_small.dcm").read_bytes()))
    assert "unpack it" in fails(capsys, "reconstruct a.dcm.gz")


def test_one_of_several_arrays_is_picked_by_name(capsys):
    np.savez("a.npz", dark=0 * NOISY, lit=NOISY, options=np.array([{}]))
    assert "--dataset NAME" in fails(capsys, "reconstruct a.npz")
    assert "pickled" in fails(capsys, "reconstruct a.npz:options")
    assert "other entries (dark, options)" in run(capsys, "reconstruct a.npz --dataset lit")
    run(capsys, "reconstruct a.npz:lit")
    assert np.array_equal(load("a-restored.npy"), load("a-lit-restored.npy"))


@pytest.mark.parametrize("suffix", ["npy", "npz", "mat", "h5", "nii", "nii.gz", "dcm", "avif"])
def test_a_truncated_file_is_named(suffix, capsys):
    save(name := f"a.{suffix}", quantised(NOISY))
    Path(name).write_bytes(Path(name).read_bytes()[:-700])
    assert f"{name} is " in (line := fails(capsys, "reconstruct", name))
    assert "damaged" in line or "not a readable" in line
