"""Names and numbers as the reader gets them."""

import re

import pytest
from support import shipped_case

from femihcp.problem.paths import walk
from femihcp.report import findings
from femihcp.report.display import Display
from femihcp.report.naming import CaseNames
from femihcp.results.summary import provenance

CELSIUS = {"display_units": {"K": {"unit": "degC", "scale": 1, "offset": 273.15}}}
CASE = {
    "body": {
        "shape": "cad",
        "layers": [{"material": "foil"}, {"material": "glue"}],
        "contacts": [{"between": ["nose", "flare"]}],
    },
    "materials": {"steel 1.4301": {"conductivity": [1, 2, 3]}, "peek": {"conductivity": {"at": [293.15, 373.15]}}},
    "boundaries": {"flare": {"coating": [{"material": "paint"}]}, "heated": {}, "Wall.2": {}},
    "sensors": [{"name": "TC 4"}],
    "maps": [{"time": 1.0}, {"time": {"array": [200]}}],
}


@pytest.mark.parametrize(
    ("path", "words"),
    [
        ("boundaries.flare.flux", "heat flux on the flare"),
        ("boundaries.heated.h", "heat-transfer coefficient on the heated surface"),
        ("boundaries.Wall.2.fluid_temperature", 'fluid temperature on "Wall.2"'),
        ("boundaries.flare.coating.0.thickness", "thickness of the coating (paint) on the flare"),
        ("body.layers.1.thickness", "thickness of the second layer (glue)"),
        ("body.contacts.0.resistance", "contact resistance of the joint between nose and flare"),
        ("materials.steel 1.4301.conductivity.2", "thermal conductivity of steel 1.4301 along the third axis"),
        ("materials.peek.conductivity.1", "thermal conductivity of peek at 100 °C"),
        ("sensors.0.time_constant", 'time constant of sensor "TC 4"'),
        ("maps.1.radiometry.window.transmission", "window transmission of the second temperature movie"),
        ("maps.0.radiometry.band.1", "upper end of the spectral band of the first temperature map"),
        ("start", "start of heating"),
    ],
)
def test_quantities_have_an_engineers_names(path, words):
    assert CaseNames({"case": CASE, **CELSIUS}).of(path) == words


@pytest.mark.parametrize("case", ["nozzle_wall", "calorimeter", "slipping_cylinder", "spray_probe", "capsule"])
def test_every_quantity_of_a_case_has_a_name_of_its_own(case):
    problem = shipped_case(case)
    names = [CaseNames(provenance(problem)).of(path) for path, _, _ in walk(problem)]
    assert len(set(names)) == len(names)
    assert not [name for name in names if re.search(r"[a-z][._][a-z0-9]|^$|^of ", name)]


def test_a_warning_names_its_unknown_in_words_but_keeps_the_keys_to_set():
    names = CaseNames({"case": CASE, "fields": {"boundaries.flare.h": {}}})
    text = "boundaries.flare.h is cut off in maps.0. Set boundaries.flare.h.max, or maps.0.noise."
    assert names.reworded(text) == (
        "The heat-transfer coefficient on the flare is cut off in the first temperature map. "
        "Set boundaries.flare.h.max, or maps.0.noise."
    )


@pytest.mark.parametrize(
    ("value", "unit", "sd", "text"),
    [
        (601.234, "W/m2/K", 1.54, "601.2 ± 1.5 W/(m² K)"),
        (393.15, "K", 0.25, "120.00 ± 0.25 °C"),
        (43792.0, "W/m2", 812.0, "43.8 ± 0.8 kW/m²"),
        (1.85e-5, "m", 7e-8, "18.50 ± 0.07 µm"),
        (29486.0, "W/m2/K", 1234.0, "29,500 ± 1200 W/(m² K)"),
        (20000.04, "W/m2", 0.03, "20.00 ± 0.01 kW/m²"),
        (1273.15, "K", 1e-5, "1000.00 ± 0.01 °C"),
        (-0.04, "1", 0.96, "0.0 ± 1.0"),
        (3.95123e7, "J/m3/K", 6e5, "(3.95 ± 0.06)e7 J/(m³ K)"),
        (2.0512e-5, "m2 K/W", 3e-7, "(2.051 ± 0.030)e-5 m² K/W"),
        (213890.0, "W/m2/K", None, "213,900 W/(m² K)"),
    ],
)
def test_numbers_are_rounded_to_their_uncertainty(value, unit, sd, text):
    assert Display(CELSIUS).text(value, unit, sd) == text


def test_a_band_says_when_it_takes_the_properties_as_exact():
    assert "exact" in findings.band_note({"budget": {"boundaries.front.h": [{"input": "sensors.0.depth"}]}})
    assert "exact" not in findings.band_note({"budget": {"boundaries.front.h": [{"input": "materials.steel.density"}]}})
