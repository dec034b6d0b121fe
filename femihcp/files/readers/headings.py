"""Names and units as they are written above a column."""

import re
import unicodedata

_SPELLINGS = {
    "degC": "c °c degc degreec degreesc celsius degreecelsius degreescelsius degree_celsius oc °с град.с gradc",
    "degF": "f °f degf degreef degreesf fahrenheit",
    "degR": "°r degr rankine",
    "K": "k °k kelvin degk к",
    "s": "s sec secs second seconds с сек 秒",
    "ms": "ms msec millis millisecond milliseconds мс",
    "us": "us μs usec μsec micros microsecond microseconds мкс",
    "ns": "ns nsec",
    "min": "min mins minute minutes мин",
    "h": "h hr hour hours ч",
    "V": "v volt volts vdc в",
    "mV": "mv millivolt millivolts мв",
    "uV": "uv μv мкв",
    "ohm": "ohm ohms ω ом",
    "counts": "count counts dl adu",
    "m": "m meter metre meters metres м",
    "mm": "mm мм",
    "cm": "cm см",
    "um": "um μm мкм",
    "mK": "mk",
}
_UNITS = {spelling: unit for unit, spellings in _SPELLINGS.items() for spelling in spellings.split()}
_OTHER_UNIT = re.compile(
    r"[mkMG]?(Pa|W|J|N|A|Hz|bar|g|l|L)|psi|deg|rad|rpm|in|ft|mil|%|°|cK|(hh?:)?mm?(:ss?)?(\.[f0s]+)?"
    r"|([mkKM]?(W|J|m|g|K|V|l|L|N|Pa)|[кМ]?(Вт|Дж|г|м)|°[CF]|deg[CF]?|BTU|Btu|[cuµμ]?m[23²³]?|ft|in|lbm?|rad|1)"
    r" ?[/·*][\w/^·*() .°-]{1,16}"
)
#: What is counted per unit of time. After a name, such a word begins the unit.
_PER_TIME = re.compile(
    r"([kcm]?m|[nsm]?l|[ns]?m[3³]|cc|gal|k?g|lbs?|mi|mol|k?cal|m?bar|psi|[cf]|rev|r|counts?|pulses|м?л|об) ?/ ?(.+)",
    re.IGNORECASE,
)
_TIME = re.compile(
    r"(t|x_value|zeit|temps|tiempo|tempo|время|час|時間|時刻|时间|date|datum|дата|seconds?"
    r"|(elapsed|relative|rel|absolute|abs|test|run|scan|date[&/]?)?_?time(stamp)?|elapsed)(_?(s|sec|ms|us|μs))?"
)
_BRACKETED = re.compile(r"(.*?)\s*[(\[{（［]([^\[\]{}]*?)[)\]}）］]")
_LAST_BRACKET = re.compile(r"(.*\S)\s*\(([^()]*)\)")
_TRAILING = re.compile(r"(.+?)(?:\s*[,/]\s*|\s+in\s+)(.+)")
#: T_C may be the centre, T_min the least and "TC 2 mm" a depth, so only these count as units at the end of a name.
_SUFFIX = re.compile(r".+[_ ](degC|degF|°C|°F|mV|uV)|\D+[_ ](mm|ms|us|µs|μs|sec)|(?:t|[Tt]ime)[_ ](s|min|h)")

SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "min": 60.0, "h": 3600.0}


def folded(name: str) -> str:
    """A name without its letter case and spaces."""
    return "".join(unicodedata.normalize("NFKC", name).casefold().split())


def known_unit(text: str) -> str | None:
    """The usual spelling of a unit, or None if the text is not one."""
    text = text.strip().replace("º", "°").replace("˚", "°").replace("ﾟ", "°")
    if text[:1] + text[-1:] in ("()", "[]", "{}", "（）", "［］"):
        text = text[1:-1].strip()
    return _UNITS.get(folded(text)) or (text if _OTHER_UNIT.fullmatch(text) else None)


def unit_named(text: object) -> str | None:
    """For a field that is known to hold a unit: its usual spelling, or else the text as it is."""
    name = text.decode(errors="replace") if isinstance(text, bytes) else str(text or "")
    name = name.strip().strip("[]")
    return known_unit(name) or (name if name.strip("-() ") else None)


def name_and_unit(heading: str) -> tuple[str, str | None]:
    """ "T1 (°C)" → ("T1", "degC"), but "T (front)" is all name."""
    if len(heading) > 200:
        return heading, None
    if (unit := known_unit(heading)) in ("ms", "us"):
        return heading, unit
    for pattern in (_BRACKETED, _LAST_BRACKET, _TRAILING):
        if pattern is _TRAILING and (quotient := _with_quotient(heading)):
            return quotient
        if (found := pattern.fullmatch(heading)) and found[1] and (unit := known_unit(found[2])):
            return found[1], unit
    found = _SUFFIX.fullmatch(heading)
    return heading, known_unit(found[1] or found[2] or found[3]) if found else None


def _with_quotient(heading: str) -> tuple[str, str] | None:
    """In "Speed m/s" the slash is part of the unit, and not what sets it off as in "t/s" or "TC 1/°C"."""
    for gap in re.finditer(r"^|[ _]+", heading):
        rest = heading[gap.end() :]
        above, slash, below = (part.strip() for part in rest.partition("/"))
        is_label = above == "1" or (above in tuple("KJNLm") and known_unit(below) in ("degC", "degF", "K", "mV", "uV"))
        is_rate = gap.start() and (rate := _PER_TIME.fullmatch(rest)) and known_unit(rate[2]) in SECONDS
        if slash and " " not in above and not is_label and (unit := rest if is_rate else known_unit(rest)):
            return heading[: gap.start()].rstrip(" ,/").removesuffix(" in") or heading, unit
    return None


def means_time(name: str, unit: str | None = None) -> bool:
    """A capital T is a temperature, unless its unit says otherwise."""
    if unit in SECONDS:
        return name == "T" or bool(_TIME.fullmatch(folded(name)))
    return name != "T" and unit is None and bool(_TIME.fullmatch(folded(name)))
