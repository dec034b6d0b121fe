"""FLIR files, written to the layout that ExifTool documents."""

import io
import struct

import numpy as np
import tifffile
from PIL import Image

PLANCK = {"r1": 21000.0, "r2": 0.0125, "b": 1500.0, "f": 1.0, "o": -7300}


def black_body(kelvin, r1=21000.0, r2=0.0125, b=1500.0, f=1.0, o=-7300):
    return r1 / (r2 * (np.exp(b / kelvin) - f)) - o


def payload(counts, form, order):
    stream = io.BytesIO()
    if form == "raw":
        return counts.astype(f"{order}u2").tobytes()
    if form == "tiff":
        tifffile.imwrite(stream, counts, byteorder=order)
    else:
        Image.fromarray(counts.byteswap() if order == "<" else counts).save(stream, "PNG")
    return stream.getvalue()


def fff(counts, form="raw", order="<", outer=">", time=0.0, emissivity=1.0, distance=0.0, window=1.0, **planck):
    """One frame. The reflection is at 290 K, the air at 293.15 K and 50% humidity, and the window at 305 K."""
    counts, planck = np.round(counts).astype(np.uint16), PLANCK | planck
    opening = struct.pack(f"{order}3H26x", 2, *counts.shape[::-1])
    camera = bytearray(opening + bytes(0x480))
    struct.pack_into(f"{order}8f", camera, 0x20, emissivity, distance, 290.0, 293.15, 305.0, window, 0.0, 0.5)
    struct.pack_into(f"{order}3f", camera, 0x58, planck["r1"], planck["b"], planck["f"])
    struct.pack_into(f"{order}5f", camera, 0x70, 0.006569, 0.01262, -0.002276, -0.00667, 1.9)
    struct.pack_into(f"{order}f", camera, 0x90, 393.15)
    struct.pack_into(f"{order}if2H", camera, 0x308, planck["o"], planck["r2"], 8000, 57000)
    struct.pack_into(f"{order}2I", camera, 0x384, *divmod(1_600_000_000_900 + round(1000 * time), 1000))
    picture = opening + (form if isinstance(form, bytes) else payload(counts, form, order))
    entries = [(0x20, 160, len(camera)), (0, 0, 0), (1, 160 + len(camera), len(picture))]
    directory = b"".join(struct.pack(f"{outer}H10x2I12x", *entry) for entry in entries)
    return b"FFF\0" + struct.pack(f"{outer}16x3I32x", 100, 64, 3) + directory + bytes(camera) + picture


def jpeg(frame, without=None):
    pieces = [frame[start : start + 1000] for start in range(0, len(frame), 1000)]
    segments = [
        b"\xff\xe1" + struct.pack(">H", len(piece) + 10) + b"FLIR\0\1" + bytes([index, len(pieces) - 1]) + piece
        for index, piece in enumerate(pieces)
        if index != without
    ]
    stream = io.BytesIO()
    Image.new("RGB", (8, 8)).save(stream, "JPEG")
    return b"\xff\xd8" + b"".join(segments) + stream.getvalue()[2:]
