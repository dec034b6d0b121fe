"""One line of the validation table."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Row:
    """A run holds when its value is within `tolerance` of the reference. For an error, the reference is zero."""

    name: str
    reference: float
    value: float
    tolerance: float

    @classmethod
    def between(cls, name: str, value: float, low: float, high: float) -> "Row":
        return cls(f"{name} ({low:g} to {high:g})", (low + high) / 2, value, (high - low) / 2)

    @property
    def holds(self) -> bool:
        return bool(abs(self.value - self.reference) <= self.tolerance)
