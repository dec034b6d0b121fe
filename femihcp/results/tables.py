"""Small xarray datasets with a unit on every variable."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

#: By name: (dimensions, values, unit).
Variables = Mapping[str, tuple[str | tuple[str, ...], Any, str]]


def table(axes: Mapping[str, tuple[Any, str]], variables: Variables) -> xr.Dataset:
    """`axes` gives (values, unit) for each dimension."""
    return xr.Dataset(
        {name: (along, np.asarray(values), {"units": unit}) for name, (along, values, unit) in variables.items()},
        {name: (name, np.asarray(values), {"units": unit}) for name, (values, unit) in axes.items()},
    )
