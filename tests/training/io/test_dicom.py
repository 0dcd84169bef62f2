"""DICOM frames come out in their order, at their places and times, or with no claim of either."""

import shutil
from pathlib import Path

import nibabel
import numpy as np
import pydicom
import pytest
from pictures import fails, load, noisy, quantised, run, save, write_dicom

from torchpd.training._cli.main import main
from torchpd.training._io import writing
from torchpd.training._io.opening import files_in, grouped, opened
from torchpd.training._io.values import Range

AXIAL = {"ImageOrientationPatient": [1, 0, 0, 0, 1, 0], "PixelSpacing": [0.5, 0.7]}


def write_series(places, **each):
    """The file numbered n has pixels of n, and the nth entry of each list of tags."""
    Path("in").mkdir()
    for n, place in enumerate(places):
        tags = AXIAL | {name: values[n] for name, values in each.items()}
        tags |= {"SeriesInstanceUID": "1.2", "ImagePositionPatient": list(place)}
        write_dicom(f"in/{n}.dcm", np.full((6, 8), n, "u2"), **tags)


def item(**tags):
    dataset = pydicom.Dataset()
    dataset.update(tags)
    return [dataset]


def write_enhanced(depths, times=None):
    Path("in").mkdir()
    frames = [
        item(
            PlanePositionSequence=item(ImagePositionPatient=[0, 0, depth]),
            FrameContentSequence=item(TemporalPositionIndex=times[n] if times else 1),
        )[0]
        for n, depth in enumerate(depths)
    ]
    shared = item(MRTimingAndRelatedParametersSequence=item(RepetitionTime=1500))
    groups = {"PerFrameFunctionalGroupsSequence": frames, "SharedFunctionalGroupsSequence": shared}
    pixels = np.arange(len(depths), dtype="u2")[:, None, None] * np.ones((6, 8), "u2")
    write_dicom("in/a.dcm", pixels, **AXIAL, **groups)


def converted(say=print):
    """The folder's one series, as NIfTI."""
    (source,) = grouped(files_in(Path("in"), say))
    with opened(source) as raster:
        writing.write(Path("b.nii"), raster, Range(0, 1), say)
    return nibabel.load("b.nii", mmap=False)


def numbers(image):
    return np.asarray(image.dataobj)[0, 0].tolist()


@pytest.mark.parametrize("depths", [[0, 4, 8, 16, 24], [0, 1, 2, 3, 4.03, 5.06, 6.09], [0, 0, 1]])
def test_uneven_slices_claim_no_orientation(depths):
    write_series([(0, 0, depth) for depth in depths])
    header = converted((said := []).append).header
    assert header["sform_code"] == header["qform_code"] == 0
    assert header.get_zooms()[:2] == pytest.approx((0.5, 0.7)) and "uneven" in said[0]


def test_an_array_claims_no_orientation(capsys):
    save("a.npy", quantised(noisy()[:8, :8]))
    run(capsys, "reconstruct a.npy --out b.nii")
    assert nibabel.load("b.nii").get_sform(coded=True)[1] == 0


@pytest.mark.parametrize("degrees", [0, 1, 20])
def test_a_tilted_gantry_has_only_an_sform(degrees):
    shear = 5 * np.tan(np.radians(degrees))
    write_series([(0, round(shear * n, 6), 5 * n) for n in range(4)])
    header = converted().header
    assert header.get_sform() @ [2, 4, 3, 1] == pytest.approx([-2.8, -1 - 3 * shear, 15, 1], 1e-5)
    assert (header["sform_code"], header["qform_code"]) == (1, degrees == 0)
    assert degrees or np.allclose(header.get_qform(), header.get_sform(), atol=1e-5)


@pytest.mark.parametrize(
    ("tags", "seconds"),
    [
        ({"TemporalPositionIdentifier": [3, 1, 2]}, 2),
        ({"AcquisitionNumber": [30, 4, 20]}, 2),
        ({"TriggerTime": [80, 0, 40]}, 0.04),
        ({"AcquisitionTime": ["120004.01", "120000", "120002"], "TriggerTime": [1, 3, 2]}, 2),
        ({"AcquisitionDateTime": ["20200102000010", "20200101235950", "20200102000000"]}, 10),
    ],
)
@pytest.mark.parametrize("depth", [1, 2])
def test_times_are_sorted_by_their_own_tags(tags, seconds, depth):
    each = {name: values * depth for name, values in tags.items()}
    places = [(0, 0, 3 * (n // 3)) for n in range(3 * depth)]
    write_series(places, InstanceNumber=[2, 5, 1, 6, 3, 4], RepetitionTime=[2000] * 6, **each)
    image = converted()
    assert numbers(image) == [[1, 2, 0], [4, 5, 3]][:depth]
    assert image.header.get_zooms()[3] == pytest.approx(seconds)
    assert image.header.get_xyzt_units() == ("mm", "sec")
    assert np.allclose(image.get_qform(), image.get_sform(), atol=1e-5)


@pytest.mark.parametrize("depths", [[0, 2, 4, 1, 3, 5], [5, 4, 3, 2, 1, 0]])
def test_each_frame_of_an_enhanced_file_is_at_its_place(depths):
    write_enhanced(depths)
    image = converted()
    found = [(image.affine @ [0, 0, k, 1])[2] for k in range(6)]
    assert found == [depths[n] for n in numbers(image)]


def test_an_enhanced_file_is_sorted_in_time():
    write_enhanced([1, 0, 0, 1], times=[2, 2, 1, 1])
    image = converted()
    assert numbers(image) == [[2, 1], [3, 0]] and image.header.get_zooms()[3] == 1.5


def test_a_mosaic_is_not_taken_for_a_plane(capsys):
    write_dicom("a.dcm", np.ones((24, 24), "u2"), ImageType=["ORIGINAL", "PRIMARY", "MOSAIC"])
    shutil.copy(Path(nibabel.__file__).parent / "tests/data/0.dcm", "b.dcm")
    for name in ("a.dcm", "b.dcm"):
        line = fails(capsys, "reconstruct", name)
        assert "mosaic" in line and "dcm2niix" in line


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize(("bits", "is_packed"), [(16, False), (8, False), (8, True)])
def test_a_palette_in_either_byte_order(order, bits, is_packed):
    table = np.random.default_rng(0).integers(0, 2**bits, (3, 300))
    indices = np.array([[0, 10, 11], [200, 309, 400]])
    write_dicom("a.dcm", indices.astype("u2"))
    dataset = pydicom.Dataset(pydicom.dcmread("a.dcm"))
    dataset.update({"PhotometricInterpretation": "PALETTE COLOR"})
    dataset.PixelData = indices.astype(f"{order}u2").tobytes()
    for name, row in zip(("Red", "Green", "Blue"), table, strict=True):
        words = row[::2] + 256 * row[1::2] if is_packed else row
        dataset.add_new(f"{name}PaletteColorLookupTableDescriptor", "US", [300, 10, bits])
        dataset.add_new(
            f"{name}PaletteColorLookupTableData", "OW", words.astype(f"{order}u2").tobytes()
        )
    encoding = {"implicit_vr": False, "little_endian": order == "<", "force_encoding": True}
    Path("in").mkdir()
    list(dataset)  # decodes each element, which would else be copied in its old byte order
    pydicom.dcmwrite("in/a.dcm", dataset, **encoding)
    with opened(*grouped([Path("in/a.dcm")])) as raster:
        assert raster.dtype.itemsize == bits // 8
        assert np.array_equal(raster.pixels.whole(), table.T[[[0, 0, 1], [190, 299, 299]]])


@pytest.mark.parametrize("cut", [300, 5500])
def test_a_cut_file_is_not_skipped_as_one_without_an_image(cut, capsys):
    whole = Path(pydicom.__file__).parent / "data/test_files/MR_small_jpeg_ls_lossless.dcm"
    Path("a.dcm").write_bytes(whole.read_bytes()[:-cut])
    assert "a.dcm is truncated" in fails(capsys, "reconstruct a.dcm")


@pytest.mark.parametrize("kept", [400, 1000])
def test_a_dose_that_is_cut_in_its_header_is_truncated(kept, capsys):
    whole = Path(pydicom.__file__).parent / "data/test_files/rtdose.dcm"
    Path("a.dcm").write_bytes(whole.read_bytes()[:kept])
    assert "a.dcm is truncated" in fails(capsys, "reconstruct a.dcm")


def test_a_dose_without_a_grid_holds_no_image(capsys):
    dataset = pydicom.Dataset()
    dataset.update({"SOPClassUID": pydicom.uid.RTDoseStorage, "SOPInstanceUID": "1.2"})
    dataset.DoseUnits = "GY"
    dataset.save_as("a.dcm", implicit_vr=True, enforce_file_format=True)
    assert "holds no image" in fails(capsys, "reconstruct a.dcm")


@pytest.mark.parametrize("tag", ["PhotometricInterpretation", "Columns", "BitsStored"])
def test_a_damaged_neighbour_is_named_and_the_rest_are_done(tag, capsys):
    write_series([(0, 0, 0)])
    dataset = pydicom.dcmread("in/0.dcm")
    del dataset[tag]
    dataset.save_as("in/0.dcm")
    save("in/a.png", quantised(noisy()[:8, :8]))
    assert main(["reconstruct", "in"]) == 1
    line = capsys.readouterr().err.splitlines()[-1]
    assert "1 of 2 files failed: in/0.dcm" in line and f"lacks the tag {tag}" in line
    assert load("in-restored/a.png").shape == (8, 8)


def test_a_sinogram_with_a_position_is_reconstructed(capsys):
    views = np.tile(np.array([0, 0, 0, 3, 4, 3, 0, 0, 0], "u2"), (6, 1))
    write_dicom("a.dcm", views, ImagePositionPatient=[0, 0, 0], **AXIAL)
    run(capsys, "reconstruct a.dcm --axes AX --size 6 --weight 0.01 --iterations 2")
    assert load("a-restored.tif").shape == (6, 6)
