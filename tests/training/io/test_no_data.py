"""The values that a file declares to be padding are found, in the units of its pixels."""

from pathlib import Path

import numpy as np
import pydicom
import pytest
import tifffile
from pictures import write_dicom

from torchpd.training._io.opening import Source, opened


def declared(name):
    """Where the file says that it has no data."""
    with opened(Source(Path(name))) as raster:
        values = raster.pixels.whole().astype(float)
    low, high = raster.no_data or (np.inf, -np.inf)
    return (((low <= values) & (values <= high)) | (np.isnan(values) & raster.may_lack)).tolist()


@pytest.mark.parametrize("slope", [1, -0.3])
@pytest.mark.parametrize(
    ("kind", "value", "limit", "expected"),
    [
        ("SS", -2000, None, [True, False, False]),
        ("US", 63536, None, [True, False, False]),
        ("SS", -1500, -2000, [True, True, False]),
        ("SS", 0, None, [False, False, True]),
    ],
)
def test_dicom_padding_is_rescaled_as_the_pixels_are(kind, value, limit, expected, slope):
    stored = np.array([[-2000, -1999, 0]], "i2")
    write_dicom("a.dcm", stored, RescaleSlope=slope, RescaleIntercept=-1024)
    dataset = pydicom.dcmread("a.dcm")
    dataset.add_new("PixelPaddingValue", kind, value)
    if limit is not None:
        dataset.add_new("PixelPaddingRangeLimit", kind, limit)
    dataset.save_as("a.dcm", implicit_vr=False)
    assert declared("a.dcm") == [expected]


@pytest.mark.parametrize(
    ("dtype", "value", "text"),
    [
        ("i2", -9999, "-9999"),
        ("u1", 0, "0"),
        ("f4", -9999.9, "-9999.9"),
        ("f4", np.finfo("f4").min, "-3.4028235e+38"),
        ("f4", np.finfo("f4").min, "-3.40282e+38"),
        ("f4", np.nan, "nan"),
    ],
)
def test_gdal_no_data(dtype, value, text):
    values = np.array([[value, 1], [2, 3]], dtype)
    tifffile.imwrite("a.tif", values, extratags=[(42113, "s", 0, text, True)])
    tifffile.imwrite("b.tif", values)
    assert declared("a.tif") == [[True, False], [False, False]]
    assert not np.any(declared("b.tif"))
