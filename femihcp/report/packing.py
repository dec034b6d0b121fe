"""Arrays and scripts inside a page, so that it is one file that opens offline."""

import base64
import zlib
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

_FOLDER = Path(__file__).parent


def packed(array: Any) -> dict[str, str]:
    """Flat, deflated and in base 64, for `unpack` in stage.js. Real numbers keep single precision."""
    values = np.asarray(array)
    kind = {"f": "f4", "b": "u1"}.get(values.dtype.kind, "u4")
    with np.errstate(over="ignore"):
        raw = values.astype(f"<{kind}").tobytes()
    return {"packed": kind, "bytes": base64.b64encode(zlib.compress(raw, 3)).decode()}


def with_three(template: str, scripts: tuple[str, ...], **values: Any) -> str:
    """A template filled in. Its `library` is three.js, and its `script` is stage.js followed by the `scripts`."""
    library, *own = (
        (_FOLDER / name).read_text(encoding="utf-8") for name in ("three/three.min.js", "stage.js", *scripts)
    )
    environment = jinja2.Environment(loader=jinja2.FileSystemLoader(_FOLDER), autoescape=True, trim_blocks=True)
    return environment.get_template(template).render(library=library, script="\n".join(own), **values)
