"""Thermocouple voltages as temperatures."""

from functools import cache

import numpy as np

from femihcp.problem.arrays import Array
from femihcp.problem.errors import refuse

_ICE_POINT = 273.15
#: Tables round to 1 µV, so a voltage printed for the very end of a range can lie this far beyond it, in mV.
_ROUNDING = 0.0005

#: E = c0 + c1 t + c2 t² + ... in mV, for t in °C within each range, with the cold junction at 0 °C.
#: L is the chromel-copel of GOST R 8.585-2001, and the others are the ITS-90 functions of NIST Monograph 175.
# fmt: off
_REFERENCE: dict[str, tuple[tuple[float, float, tuple[float, ...]], ...]] = {
    "K": (
        (-270, 0, (
            0.0, 0.039450128025, 2.3622373598e-05, -3.2858906784e-07, -4.9904828777e-09, -6.7509059173e-11,
            -5.7410327428e-13, -3.1088872894e-15, -1.0451609365e-17, -1.9889266878e-20, -1.6322697486e-23,
        )),
        (0, 1372, (
            -0.017600413686, 0.038921204975, 1.8558770032e-05, -9.9457592874e-08, 3.1840945719e-10, -5.6072844889e-13,
            5.6075059059e-16, -3.2020720003e-19, 9.7151147152e-23, -1.2104721275e-26,
        )),
    ),
    "T": (
        (-270, 0, (
            0.0, 0.038748106364, 4.4194434347e-05, 1.1844323105e-07, 2.0032973554e-08, 9.0138019559e-10,
            2.2651156593e-11, 3.6071154205e-13, 3.8493939883e-15, 2.8213521925e-17, 1.4251594779e-19,
            4.8768662286e-22, 1.079553927e-24, 1.3945027062e-27, 7.9795153927e-31,
        )),
        (0, 400, (
            0.0, 0.038748106364, 3.329222788e-05, 2.0618243404e-07, -2.1882256846e-09, 1.0996880928e-11,
            -3.0815758772e-14, 4.547913529e-17, -2.7512901673e-20,
        )),
    ),
    "E": (
        (-270, 0, (
            0.0, 0.058665508708, 4.5410977124e-05, -7.7998048686e-07, -2.5800160843e-08, -5.9452583057e-10,
            -9.3214058667e-12, -1.0287605534e-13, -8.0370123621e-16, -4.3979497391e-18, -1.6414776355e-20,
            -3.9673619516e-23, -5.5827328721e-26, -3.4657842013e-29,
        )),
        (0, 1000, (
            0.0, 0.05866550871, 4.5032275582e-05, 2.8908407212e-08, -3.3056896652e-10, 6.502440327e-13,
            -1.9197495504e-16, -1.2536600497e-18, 2.1489217569e-21, -1.4388041782e-24, 3.5960899481e-28,
        )),
    ),
    "J": (
        (-210, 760, (
            0.0, 0.050381187815, 3.047583693e-05, -8.568106572e-08, 1.3228195295e-10, -1.7052958337e-13,
            2.0948090697e-16, -1.2538395336e-19, 1.5631725697e-23,
        )),
        (760, 1200, (
            296.45625681, -1.4976127786, 0.0031787103924, -3.1847686701e-06, 1.5720819004e-09, -3.0691369056e-13,
        )),
    ),
    "N": (
        (-270, 0, (
            0.0, 0.026159105962, 1.0957484228e-05, -9.3841111554e-08, -4.6412039759e-11, -2.6303357716e-12,
            -2.2653438003e-14, -7.6089300791e-17, -9.3419667835e-20,
        )),
        (0, 1300, (
            0.0, 0.025929394601, 1.571014188e-05, 4.3825627237e-08, -2.5261169794e-10, 6.4311819339e-13,
            -1.0063471519e-15, 9.9745338992e-19, -6.0863245607e-22, 2.0849229339e-25, -3.0682196151e-29,
        )),
    ),
    "R": (
        (-50, 1064.18, (
            0.0, 5.28961729765e-03, 1.39166589782e-05, -2.38855693017e-08, 3.56916001063e-11, -4.62347666298e-14,
            5.00777441034e-17, -3.73105886191e-20, 1.57716482367e-23, -2.81038625251e-27,
        )),
        (1064.18, 1664.5, (
            2.95157925316, -2.52061251332e-03, 1.59564501865e-05, -7.64085947576e-09, 2.05305291024e-12,
            -2.93359668173e-16,
        )),
        (1664.5, 1768.1, (152.232118209, -0.268819888545, 1.71280280471e-04, -3.45895706453e-08, -9.34633971046e-15)),
    ),
    "S": (
        (-50, 1064.18, (
            0.0, 5.40313308631e-03, 1.2593428974e-05, -2.32477968689e-08, 3.22028823036e-11, -3.31465196389e-14,
            2.55744251786e-17, -1.25068871393e-20, 2.71443176145e-24,
        )),
        (1064.18, 1664.5, (1.32900444085, 3.34509311344e-03, 6.54805192818e-06, -1.64856259209e-09, 1.29989605174e-14)),
        (1664.5, 1768.1, (146.628232636, -0.258430516752, 1.63693574641e-04, -3.30439046987e-08, -9.43223690612e-15)),
    ),
    "B": (
        (0, 630.615, (
            0.0, -2.4650818346e-04, 5.9040421171e-06, -1.3257931636e-09, 1.5668291901e-12, -1.694452924e-15,
            6.2990347094e-19,
        )),
        (630.615, 1820, (
            -3.8938168621, 2.857174747e-02, -8.4885104785e-05, 1.5785280164e-07, -1.6835344864e-10, 1.1109794013e-13,
            -4.4515431033e-17, 9.8975640821e-21, -9.3791330289e-25,
        )),
    ),
    "L": (
        (-200, 0, (
            -5.8952244e-05, 0.063391502, 6.7592964e-05, 2.0672566e-07, 5.5720884e-09, 5.713386e-11, 3.2995593e-13,
            9.923242e-16, 1.2079584e-18,
        )),
        (0, 800, (
            -1.8656953e-05, 0.063310975, 6.0153091e-05, -8.0073134e-08, 9.6946071e-11, -3.6047289e-14, -2.4694775e-16,
            4.2880341e-19, -2.0725297e-22,
        )),
    ),
}
# fmt: on
THERMOCOUPLES = tuple(_REFERENCE)
#: In °C. The voltage of type B falls up to 21 °C, so that below 42 °C each one belongs to two temperatures.
_LOWEST_READING = {"B": 50.0}


def _millivolts(kind: str, celsius: Array) -> Array:
    total = np.full(celsius.shape, np.nan)
    for low, high, coefficients in _REFERENCE[kind]:
        inside = (celsius >= low) & (celsius <= high)
        total[inside] = np.polynomial.polynomial.polyval(celsius[inside], coefficients)
    if kind == "K":
        # The magnetic ordering of alumel adds a bump that no polynomial of this order follows.
        total += np.where(celsius >= 0, 0.1185976 * np.exp(-1.183432e-4 * (celsius - 126.9686) ** 2), 0.0)
    return total


@cache
def _curve(kind: str) -> tuple[Array, Array]:
    """The reference function every 0.05 K. Inverting it is closer than the published inverses, which err by 0.05 K."""
    low, high = _LOWEST_READING.get(kind, _REFERENCE[kind][0][0]), _REFERENCE[kind][-1][1]
    celsius = np.linspace(low, high, round((high - low) * 20) + 1)
    return _millivolts(kind, celsius), celsius


def thermocouple_temperature(kind: str, volts: Array, cold_junction: float) -> Array:
    """T in kelvin from E(T) = volts + E(cold_junction), with the junction in kelvin. NaN outside the type's range."""
    if (letter := kind.strip().upper()) not in _REFERENCE:
        remedy = f"Choose from: {', '.join(THERMOCOUPLES)}."
        raise refuse("is not a known type of thermocouple", remedy, key="thermocouple", value=kind)
    millivolts, celsius = _curve(letter)
    lowest = _REFERENCE[letter][0][0]
    if not lowest <= cold_junction - _ICE_POINT <= celsius[-1]:
        rule = f"is outside the range of type {letter}, {lowest:g} to {celsius[-1]:g} degC"
        raise refuse(rule, "Check its unit.", key="cold_junction", value=f"{cold_junction:g} K")
    total = 1e3 * np.asarray(volts, dtype=float) + _millivolts(letter, np.array([cold_junction - _ICE_POINT]))[0]
    inside = (total >= millivolts[0] - _ROUNDING) & (total <= millivolts[-1] + _ROUNDING)
    return np.where(inside, np.interp(total, millivolts, celsius) + _ICE_POINT, np.nan)
