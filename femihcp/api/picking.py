"""Writing the page on which marks, names and a mask are picked."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from femihcp.files.draft import read_draft
from femihcp.files.folder import staged
from femihcp.problem.errors import InputError
from femihcp.report.picking import pick_page


def write_pick_page(case: Path, changes: Mapping[str, Any], folder: Path) -> tuple[Path, list[str]]:
    """The page's path, and notes on what it could not show. The case need not be finished."""
    try:
        html, notes = pick_page(read_draft(case, changes))
    except InputError as error:
        raise error.in_file(str(case)) from None
    with staged(folder, keep=True) as staging:
        (staging / "pick.html").write_text(html, encoding="utf-8", errors="replace")
    return folder / "pick.html", notes
