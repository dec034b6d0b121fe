import numpy as np
import pytest
from numpy.testing import assert_allclose

from femihcp.files.transducers import THERMOCOUPLES, thermocouple_temperature
from femihcp.problem.errors import InputError

#: °C to mV, from the tables of GOST R 8.585-2001, which are those of ITS-90 for all but type L.
TABLES = {
    "K": {-200: -5.891, -100: -3.554, 30: 1.203, 130: 5.328, 300: 12.209, 630: 26.179, 1030: 42.440, 1330: 53.451},
    "T": {-150: -4.648, -120: -3.923, -45: -1.648, 30: 1.196, 105: 4.513, 255: 12.293, 330: 16.624},
    "E": {-200: -8.825, -100: -5.237, 100: 6.319, 300: 21.036, 700: 53.112, 1000: 76.373},
    "J": {-210: -8.095, -60: -2.893, 90: 4.726, 500: 27.393, 690: 38.512, 840: 48.074, 1200: 69.553},
    "N": {-200: -3.990, -120: -2.808, 30: 0.793, 330: 10.413, 900: 32.371, 1230: 44.958},
    "L": {-200: -9.488, -100: -5.641, 20: 1.290, 100: 6.862, 300: 22.843, 500: 40.299, 700: 57.859, 800: 66.466},
}
#: From NIST's ITS-90 tables. These types give so few microvolts that half of one is up to 0.6 K.
PLATINUM = {
    "R": {-50: -0.226, 100: 0.647, 500: 4.471, 1000: 10.506, 1200: 13.228, 1600: 18.849, 1700: 20.222, 1768: 21.101},
    "S": {-50: -0.236, 100: 0.646, 500: 4.233, 1000: 9.587, 1200: 11.951, 1600: 16.777, 1700: 17.947, 1768: 18.693},
    "B": {100: 0.033, 300: 0.431, 600: 1.792, 700: 2.431, 1000: 4.834, 1400: 8.956, 1750: 13.014},
}


@pytest.mark.parametrize("kind", PLATINUM)
def test_platinum_types_within_half_a_microvolt(kind):
    celsius, millivolts = np.array(list(PLATINUM[kind].items())).T
    low, high = (thermocouple_temperature(kind, millivolts / 1000 + end, 273.15) - 273.15 for end in (-5e-7, 5e-7))
    assert not ((low > celsius) | (high < celsius)).any()
    assert np.isfinite(thermocouple_temperature(kind, millivolts / 1000, 273.15)).all()


def test_type_b_takes_a_cold_junction_that_it_could_not_read():
    assert_allclose(thermocouple_temperature("B", np.array([0.0, 4.8366e-3]), 293.15), [np.nan, 1273.15], atol=0.1)
    assert set(THERMOCOUPLES) == {*TABLES, *PLATINUM}


@pytest.mark.parametrize("kind", TABLES)
def test_published_tables_within_their_rounding(kind):
    celsius, millivolts = np.array(list(TABLES[kind].items())).T
    assert_allclose(thermocouple_temperature(kind, millivolts / 1000, 273.15) - 273.15, celsius, atol=0.05)


def test_the_cold_junction_adds_its_voltage_not_its_temperature():
    volts = np.array([0.0, 22.843e-3 - 1.290e-3])
    assert_allclose(thermocouple_temperature("l", volts, 293.15), [293.15, 573.15], atol=0.01)


def test_voltages_outside_the_range_are_missing():
    kelvin = thermocouple_temperature("T", np.array([[-0.007, 0.0], [0.021, np.nan]]), 273.15)
    assert_allclose(kelvin, [[np.nan, 273.15], [np.nan, np.nan]])


@pytest.mark.parametrize(("kind", "junction", "key"), [("Q", 293.15, "thermocouple"), ("L", 20.0, "cold_junction")])
def test_refusals(kind, junction, key):
    with pytest.raises(InputError, match=key):
        thermocouple_temperature(kind, np.zeros(1), junction)
