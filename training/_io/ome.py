"""The XML in an OME-TIFF: its sizes, and a copy that describes a result."""

import re
from xml.etree import ElementTree

# In millimetres and in seconds, as OME and ImageJ spell them.
MICRONS = ("µm", "μm", "um", "micron", "microns", "\\u00B5m")
LENGTHS = {"m": 1e3, "cm": 10.0, "mm": 1.0, "nm": 1e-6, "Å": 1e-7, "inch": 25.4, "in": 25.4}
LENGTHS |= dict.fromkeys(MICRONS, 1e-3)
TIMES = {"h": 3600.0, "min": 60.0, "ms": 1e-3, "msec": 1e-3, "µs": 1e-6, "ns": 1e-9}


def spans_files(xml: str) -> bool:
    return len(set(re.findall(r'<(?:\w+:)?UUID[^>]*FileName="([^"]*)"', xml))) > 1


def spacing(xml: str, image: int) -> dict[str, float]:
    pixels = ElementTree.fromstring(xml).findall("{*}Image/{*}Pixels")[image].attrib
    sizes = {
        axis: float(pixels[name]) * LENGTHS.get(pixels.get(f"{name}Unit", "µm"), 0)
        for axis in "XYZ"
        if (name := f"PhysicalSize{axis}") in pixels
    }
    if "TimeIncrement" in pixels:
        unit = TIMES.get(pixels.get("TimeIncrementUnit", ""), 1)
        sizes["T"] = float(pixels["TimeIncrement"]) * unit
    return sizes


def rewritten(xml: str, images: list[int], pages: int, factor: int) -> bytes:
    """For a file of only those `images`, each of `pages` pages in order, magnified by `factor`.

    The source's map of its pages may name the source, and readers would follow it there.
    """
    root = ElementTree.fromstring(xml)
    space = root.tag[: root.tag.find("}") + 1]
    root.attrib.pop("UUID", None)
    for number, image in enumerate(root.findall(f"{space}Image")):
        if number not in images or (pixels := image.find(f"{space}Pixels")) is None:
            root.remove(image)
            continue
        for old in pixels.findall(f"{space}TiffData"):
            pixels.remove(old)
        place = {"IFD": str(images.index(number) * pages), "PlaneCount": str(pages)}
        channels = len(pixels.findall(f"{space}Channel"))
        pixels.insert(channels, ElementTree.Element(f"{space}TiffData", place))
        for axis in "XY" * (factor > 1):
            pixels.set(f"Size{axis}", str(int(pixels.attrib[f"Size{axis}"]) * factor))
            if size := pixels.get(f"PhysicalSize{axis}"):
                pixels.set(f"PhysicalSize{axis}", str(float(size) / factor))
    for element in root.iter():  # readers look for the bare name OME
        element.tag = element.tag.removeprefix(space)
    root.attrib |= {"xmlns": space[1:-1]} if space else {}
    return bytes(ElementTree.tostring(root, "UTF-8", xml_declaration=True))
