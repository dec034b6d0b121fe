"""TIFF images, one page or many."""

import logging
import struct
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from femihcp.files.readers import limits
from femihcp.files.readers.cells import without_open
from femihcp.files.readers.data import Frames
from femihcp.files.readers.headings import known_unit
from femihcp.problem.arrays import Array
from femihcp.problem.errors import refuse

_PALETTE = 3
#: More channels than any colour picture has are a movie whose writer named no axis.
_MOST_COLOURS = 4
#: ImageJ numbers its calibrations: 0 to 3 are polynomials of one degree more, and 20 is none.
_POLYNOMIALS, _UNCALIBRATED = range(4), 20
#: ImageJ holds signed 16-bit numbers as unsigned ones that are larger by this.
_SIGNED_ZERO = 32768


@contextmanager
def _quiet() -> Iterator[None]:
    """What tifffile logs of a damaged file is said here as an error."""
    log = logging.getLogger("tifffile")
    before, log.disabled = log.disabled, True
    try:
        yield
    finally:
        log.disabled = before


def read_tiff(path: Path) -> Frames:
    import tifffile

    # The OME and Micro-Manager variants can name other files to be read.
    with _quiet(), tifffile.TiffFile(path, is_ome=False, is_mmstack=False, is_ndtiff=False) as file:
        stacks = [stack for stack in file.series if not stack.keyframe.is_reduced]
        limits.require_within(sum(stack.nbytes for stack in stacks), limits.EXPANDED_BYTES, "bytes once expanded")
        if len({(stack.keyframe.shape, stack.dtype) for stack in stacks}) != 1:
            raise refuse("has no pages, or pages of different sizes or types", "Export the frames alone, all alike.")
        page, imagej = stacks[0].keyframe, file.imagej_metadata or {}
        channels = imagej.get("channels", 1)
        is_composite = channels > 1 and (channels <= _MOST_COLOURS or imagej.get("mode") in ("composite", "color"))
        if page.samplesperpixel > 1 or page.photometric == _PALETTE or is_composite:
            remedy = "Export one 16-bit or float value a pixel, and a movie as one grey page for each frame."
            raise refuse("is a colour picture, or has several channels, and is not a map of readings", remedy)
        if page.compression not in tifffile.TIFF.DECOMPRESSORS or page.predictor not in tifffile.TIFF.UNPREDICTORS:
            raise refuse("is compressed in a way that cannot be read", "Save it uncompressed, or with LZW or Deflate.")
        if sum(length > 1 for length in stacks[0].shape[:-2]) > 1:
            raise refuse(f"has the axes {stacks[0].axes}, more than a movie has", "Export one channel.")
        parts = [stack.asarray().reshape(-1, page.imagelength, page.imagewidth) for stack in stacks]
        if (count := sum(map(len, parts))) < imagej.get("images", 1) or _promises_more(file):
            raise refuse(f"is cut short after {count} frame(s)", "Copy or export it again.")
    values, notes = _calibrated(parts[0] if len(parts) == 1 else np.concatenate(parts), imagej)
    values, open_cells = without_open(values)
    unit = known_unit(str(imagej.get("vunit", "")))
    if len(values) == 1:
        return Frames((path,), "a TIFF image", values[0], unit, None, ("row", "column"), notes, open_cells)
    return Frames((path,), "a multi-page TIFF", values, unit, None, ("frame", "row", "column"), notes, open_cells)


def _promises_more(file: Any) -> bool:
    """Each page ends with the place of the next, which is zero after the last."""
    file.filehandle.seek(file.pages.next_page_offset)
    link = file.filehandle.read(file.tiff.offsetsize)
    return len(link) < file.tiff.offsetsize or struct.unpack(file.tiff.offsetformat, link)[0] >= file.filehandle.size


def _calibrated(stored: Any, imagej: Mapping[str, Any]) -> tuple[Array, tuple[str, ...]]:
    """The values that ImageJ shows for stored integers."""
    function = imagej.get("cf", _UNCALIBRATED)
    if function == _UNCALIBRATED or stored.dtype.kind not in "iu":
        return stored, ()
    if function not in _POLYNOMIALS:
        remedy = "In ImageJ, convert it to 32-bit, which applies the calibration, and save it again."
        raise refuse("has an ImageJ calibration that is not a polynomial", remedy)
    coefficients = [float(imagej[f"c{power}"]) for power in range(function + 2)]
    counts = stored.view(np.uint16) ^ np.uint16(_SIGNED_ZERO) if stored.dtype == np.int16 else stored
    if coefficients == [-_SIGNED_ZERO, 1] and counts.dtype == np.uint16:
        return (counts ^ np.uint16(_SIGNED_ZERO)).view(np.int16), ()
    if counts.dtype.kind != "u" or counts.dtype.itemsize > 2:
        return stored, ()
    limits.require_within(8 * stored.size, limits.EXPANDED_BYTES, "bytes once calibrated")
    table = np.polynomial.polynomial.polyval(np.arange(np.iinfo(counts.dtype).max + 1.0), coefficients)
    # A count at either end of its range is saturated.
    table[[0, -1]] = np.nan
    return table[counts], ("The calibration that ImageJ stored is applied to the counts.",)
