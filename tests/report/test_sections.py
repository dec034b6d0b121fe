"""What a boundary's sections hold, for fields that are given outright."""

import numpy as np
import xarray as xr

from femihcp.report.field_sections import field_sections


def test_a_derived_number_gets_its_peak_where_it_is_seen_and_its_difference_from_cfd():
    x = np.linspace(0, 0.1, 101)
    effectiveness = np.where(x < 0.09, 0.6 * np.exp(-(((x - 0.03) / 0.02) ** 2)), 7.0)
    fields = {"effectiveness": effectiveness, "effectiveness_sd": 0.02 + 0 * x, "effectiveness_true": 0.5 + 0 * x}
    data = xr.Dataset(
        {name: ("point", values, {"units": "1"}) for name, values in (fields | {"seen": 1.0 * (x < 0.09)}).items()},
        {"x": ("point", x, {"units": "m"})},
    )
    summary = {
        "case": {"body": {"shape": "block", "size": [0.1]}},
        "parameters": {},
        "fields": {"boundaries.front.fluid_temperature": {"extent": "map", "true_file": "cfd.dat"}},
    }
    (section,), _ = field_sections(summary, {"boundaries/front": data})
    assert section.title == "Film-cooling effectiveness on the front face, beside CFD"
    assert section.text == "The largest value shown is 0.600 ± 0.020, at x = 30.0 mm."
    names = [[readout["name"] for readout in area["readouts"]] for area in section.pictures[0].probes["areas"]]
    assert names == [["measurement", "CFD"], ["measurement − CFD"]]
