"""FLIR's radiometric files, as counts with the camera's settings.

An FFF frame is a header, a directory of records, and those records. A SEQ file is such frames one after another, and a
radiometric JPEG carries one frame in its APP1 segments. The layout is the one that ExifTool documents.
"""

import io
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np

from femihcp.files.readers import limits
from femihcp.files.readers.data import Frames
from femihcp.files.readers.flir_settings import FlirSettings, byte_order, read_settings
from femihcp.problem.arrays import Array
from femihcp.problem.errors import refuse
from femihcp.problem.spill import movie_array

FFF = b"FFF\0"
JPEG = b"\xff\xd8\xff"
_PNG = b"\x89PNG\r\n\x1a\n"
_HEADER, _ENTRY, _PICTURE_HEADER = 64, 32, 32
_PICTURE, _CAMERA = 0x01, 0x20
#: A directory has a dozen entries or so. Many more mean that four pixels only look like the mark of a frame.
_MOST_ENTRIES = 1000
#: The next frame is looked for in so many bytes at a time.
_SEARCHED = 1 << 20
#: Time stamps are whole milliseconds. They are an even clock if none is further than this from it, in seconds.
_STAMP_ROUNDING = 0.75e-3
#: Settings that differ by less than this share were only computed or rounded in another way.
_SAME_SETTING = 1e-4
_COPY_AGAIN = "Copy it again from the camera or the recording program."


@dataclass(frozen=True)
class _StoredFrame:
    """Its counts are `length` bytes at `place` in the file, in the byte `order`."""

    place: int
    length: int
    shape: tuple[int, int]
    order: str
    settings: FlirSettings
    stamp: float


def read_fff(path: Path) -> Frames:
    """One frame, or a sequence. A long sequence of plain counts stays on disk."""
    with path.open("rb") as file:
        frames, notes = _frames_in(file)
        if len(frames) == 1:
            return _single(path, "a FLIR frame", file, frames[0], notes)
        first = frames[0]
        if other := next((frame for frame in frames if frame.shape != first.shape), None):
            raise refuse(f"has frames of {first.shape} and of {other.shape} pixels", "Export one part at a time.")
        limits.require_within(len(frames) * first.shape[0] * first.shape[1], limits.ARRAY_SAMPLES, "samples")
        if (values := _mapped(path, frames)) is None:
            values = movie_array((len(frames), *first.shape))
            for index, frame in enumerate(frames):
                values[index] = first.settings.counts_from(_counts(file, frame), frame.settings)
    notes += changed_settings([frame.settings for frame in frames])
    if (times := even_clock(np.array([frame.stamp for frame in frames]))) is None:
        notes.append("The frames' time stamps do not increase, and are not used.")
    axes = ("frame", "row", "column")
    return Frames((path,), "a FLIR sequence", values, "counts", times, axes, tuple(notes), flir=first.settings)


def read_jpeg(path: Path) -> Frames:
    with path.open("rb") as file:
        pieces = dict(_flir_segments(file))
    if not pieces:
        remedy = "Use the camera's own radiometric file; a picture that was edited or exported keeps only its colours."
        raise refuse("is a JPEG picture with no FLIR readings in it", remedy)
    embedded = io.BytesIO(b"".join(pieces[index] for index in sorted(pieces)))
    if max(pieces) >= len(pieces):
        raise refuse("lacks a part of its FLIR readings", _COPY_AGAIN)
    frames, notes = _frames_in(embedded)
    return _single(path, "a FLIR radiometric JPEG", embedded, frames[0], notes)


def _flir_segments(file: IO[bytes]) -> Iterator[tuple[int, bytes]]:
    """Each with its number. They come before the start of the scan, whose marker is DA."""
    file.seek(2)
    while len(opening := file.read(4)) == 4 and opening[0] == 0xFF and opening[1] != 0xDA:
        if opening[1] == 0xFF:
            file.seek(-3, io.SEEK_CUR)
            continue
        segment = file.read(max(int.from_bytes(opening[2:]) - 2, 0))
        if opening[1] == 0xE1 and segment.startswith(b"FLIR\0") and len(segment) > 8:
            yield segment[6], segment[8:]


def _single(path: Path, layout: str, file: IO[bytes], frame: _StoredFrame, notes: list[str]) -> Frames:
    counts, times = _counts(file, frame), np.array([frame.stamp])
    return Frames((path,), layout, counts, "counts", times, ("row", "column"), tuple(notes), flir=frame.settings)


def _read_at(file: IO[bytes], place: int, length: int) -> bytes:
    file.seek(place)
    return file.read(length)


def _frames_in(file: IO[bytes]) -> tuple[list[_StoredFrame], list[str]]:
    """All whole frames, and notes on what is not one."""
    size = file.seek(0, io.SEEK_END)
    frames: list[_StoredFrame] = []
    known: dict[FlirSettings, FlirSettings] = {}
    notes, place, damaged = [], 0, 0
    while place < size:
        if (found := _directory(file, place)) is None:
            following = _next_mark(file, place + 1, size)
            # A few bytes between frames are padding. As many as half a picture were a frame.
            damaged += bool(frames) and following - place > frames[-1].length / 2
            place = following
            continue
        records, end = found
        if end > size:
            notes.append(f"The file is cut short in frame {len(frames) + 1}, which is left out.")
            break
        if _PICTURE in records and _CAMERA in records:
            settings, stamp = read_settings(_read_at(file, *records[_CAMERA]))
            frames.append(_stored_frame(file, *records[_PICTURE], known.setdefault(settings, settings), stamp))
        place = end
    if not frames:
        cause = "is cut short in its first frame" if notes else "holds no FLIR frame with counts and settings"
        raise refuse(cause, _COPY_AGAIN)
    if damaged:
        notes.append(f"{damaged} damaged stretch(es) are left out; a frame rate takes the rest as evenly spaced.")
    return frames, notes


def _directory(file: IO[bytes], place: int) -> tuple[dict[int, tuple[int, int]], int] | None:
    """The place and length of each kind of record, and the frame's end; None if no frame starts here."""
    header = _read_at(file, place, _HEADER)
    if not header.startswith(FFF):
        return None
    if len(header) < _HEADER:
        return {}, place + _HEADER
    for order in "><":
        version, start, count = struct.unpack_from(f"{order}3I", header, 20)
        if 100 <= version < 200 and start >= _HEADER and count <= _MOST_ENTRIES:
            entries = _read_at(file, place + start, count * _ENTRY)
            records: dict[int, tuple[int, int]] = {}
            end = start + count * _ENTRY
            for index in range(len(entries) // _ENTRY):
                kind, offset, length = struct.unpack_from(f"{order}H10x2I", entries, index * _ENTRY)
                if kind:
                    records.setdefault(kind, (place + offset, length))
                    end = max(end, offset + length)
            return records, place + end
    return None


def _next_mark(file: IO[bytes], place: int, size: int) -> int:
    for start in range(place, size, _SEARCHED):
        if (found := _read_at(file, start, _SEARCHED + len(FFF)).find(FFF)) >= 0:
            return start + found
    return size


def _stored_frame(file: IO[bytes], place: int, length: int, settings: FlirSettings, stamp: float) -> _StoredFrame:
    header = _read_at(file, place, _PICTURE_HEADER)
    order = byte_order(header)
    columns, rows = struct.unpack_from(f"{order}2H", header, 2)
    return _StoredFrame(place + _PICTURE_HEADER, length - _PICTURE_HEADER, (rows, columns), order, settings, stamp)


def _is_plain(frame: _StoredFrame) -> bool:
    return frame.length == 2 * frame.shape[0] * frame.shape[1]


def _mapped(path: Path, frames: list[_StoredFrame]) -> Array | None:
    """The counts where they lie in the file, if they are many, plain, evenly spaced and of one calibration."""
    first = frames[0]
    strides = np.diff([frame.place for frame in frames])
    forms = {(frame.order, frame.length, frame.settings.planck, frame.settings.count_range) for frame in frames}
    if len(forms) > 1 or np.ptp(strides) or not _is_plain(first) or strides.sum() < limits.SEARCHED_BYTES:
        return None
    steps = int(strides[0]), 2 * first.shape[1], 2
    return np.ndarray((len(frames), *first.shape), f"{first.order}u2", np.memmap(path, mode="r"), first.place, steps)


def _counts(file: IO[bytes], frame: _StoredFrame) -> Array:
    """(rows, columns)."""
    stored = _read_at(file, frame.place, frame.length)
    counts: Any
    if stored.startswith(_PNG):
        from PIL import Image

        with Image.open(io.BytesIO(stored), formats=["PNG"]) as picture:
            counts = _smoother_order(np.asarray(picture).astype(np.uint16))
    elif _is_plain(frame):
        counts = np.frombuffer(stored, f"{frame.order}u2").astype(np.uint16).reshape(frame.shape)
    elif stored.startswith((b"II*\0", b"MM\0*")):
        import tifffile

        counts = tifffile.imread(io.BytesIO(stored), key=0)
    elif stored.startswith(JPEG):
        remedy = "Save it as an uncompressed SEQ file in FLIR's program, or record in that format."
        raise refuse("has frames that are compressed as JPEG-LS, as in a CSQ file, and those cannot be read", remedy)
    else:
        rule = f"has {frame.length} bytes for a frame of {frame.shape} pixels, in a form that is not known"
        raise refuse(rule, "Save it as an uncompressed SEQ file, or export the frames as TIFF.")
    if counts.shape != frame.shape or not counts.size:
        raise refuse(f"declares frames of {frame.shape} pixels, but holds one of {counts.shape}", _COPY_AGAIN)
    return counts


def _smoother_order(counts: Array) -> Array:
    """Most cameras write a PNG's two bytes in the wrong order, and none says so. Swapped, a picture is mere noise."""

    def roughness(picture: Array) -> float:
        return float(np.abs(np.diff(picture.astype(float))).sum())

    return min(counts.byteswap(), counts, key=roughness)


def changed_settings(settings: list[FlirSettings]) -> list[str]:
    """A note if the user's settings differ between frames. A change of calibration is allowed for, and needs none."""

    def scene(own: FlirSettings) -> list[float]:
        temperatures = own.reflected_temperature, own.window_temperature, own.air_temperature
        return [own.emissivity, own.window_transmission, own.air_transmission, *temperatures]

    for other in dict.fromkeys(settings):
        if not np.allclose(scene(other), scene(settings[0]), rtol=_SAME_SETTING):
            index = settings.index(other)
            return [f"The camera's settings change at frame {index + 1}. Those of the first frame are used for all."]
    return []


def even_clock(stamps: Array) -> Array | None:
    """Times from the first frame, without the stamps' rounding if the clock is even but for dropped frames.

    At 200 frames a second that rounding would be a tenth of a step. None if the stamps are no clock.
    """
    times = np.round(stamps - stamps[0], 3)
    steps = np.diff(times)
    numberings = [np.arange(len(times), dtype=float)]
    if (steps > 0).all():
        usual = steps[steps < 1.5 * np.median(steps)].mean()
        numberings.append(np.append(0.0, np.cumsum(np.maximum(np.round(steps / usual), 1))))
    for numbers in numberings:
        step, first = np.polyfit(numbers, times, 1)
        if times[-1] > 0 and np.abs(first + step * numbers - times).max() <= _STAMP_ROUNDING:
            return np.round(step * numbers, 9)
    return times if (steps > 0).all() else None
