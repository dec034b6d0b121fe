"""Warnings that bear on the verdict of a result.

A plain string is a warning about something that was handled, such as a dropped pixel, and leaves a result sound.
"""

from typing import Literal, Self

Verdict = Literal["sound", "doubtful", "failed"]


class Doubt(str):
    """A warning that the truth may lie outside the band. As text it is the `reason` and then the `remedy`."""

    reason: str
    remedy: str

    def __new__(cls, reason: str, remedy: str) -> Self:
        made = super().__new__(cls, f"{reason} {remedy}")
        made.reason = reason
        made.remedy = remedy
        return made

    def __getnewargs__(self) -> tuple[str, str]:  # type: ignore[override]
        return self.reason, self.remedy


class Failure(Doubt):
    """A warning that the numbers are no answer at all."""
