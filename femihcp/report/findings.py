"""A result in words and numbers, for the terminal and the report alike."""

from collections.abc import Mapping
from typing import Any

from femihcp.report.display import Display

Rows = list[tuple[str, str]]

#: More rows than this would push the first figure off the screen.
_NOISES_AT_THE_HEAD = 4


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def answers(summary: Mapping[str, Any]) -> Rows:
    """What was found, with one standard deviation."""
    display, rows = Display(summary), Rows()
    for path, found in summary.get("parameters", {}).items():
        truth = f"  (true: {display.text(found['true'], found['unit'], digits=6)})" if "true" in found else ""
        rows.append((path, display.text(found["value"], found["unit"], found["sd"]) + truth))
    for path, found in summary.get("fields", {}).items():
        where = {name: value for name, value in found["at"].items() if _locates(name, found["extent"])}
        rows.append(
            (f"{path}, peak", f"{display.text(found['peak'], found['unit'], found['sd'])} at {display.place(where)}")
        )
        if truth := found.get("against_truth"):
            rows.append(
                ("  error against the truth", f"{truth['rms']:.2%} of the peak rms, {truth['largest']:.2%} at most")
            )
        if classical := found.get("one_dimensional"):
            where = {name: value for name, value in classical["at"].items() if _locates(name, found["extent"])}
            peak = display.text(classical["peak"], found["unit"])
            rows.append(
                (
                    "  in 1D",
                    f"peak {peak}; off by up to {classical['largest']:.1%} of the peak, at {display.place(where)}",
                )
            )
    for name, found in summary.get("boiling", {}).items():
        for key, label in (
            ("critical", "critical flux"),
            ("leidenfrost", "Leidenfrost point"),
            ("fastest_cooling", "fastest cooling"),
        ):
            if point := found[key]:
                size = (
                    display.text(point["cooling_rate"], "K/s")
                    if key == "fastest_cooling"
                    else display.text(point["flux"], "W/m2", point["sd"])
                )
                rows.append((f"{label} on {name}", f"{size} at {display.text(point['wall_temperature'], 'K')}"))
    for path, shares in summary.get("budget", {}).items():
        rows.append(
            (f"error budget of {path}", ", ".join(f"{row['input']} {row['share'] or 0:.0%}" for row in shares[:3]))
        )
    if energy := summary.get("energy"):
        rows.append(
            (
                "energy taken in",
                f"{display.text(energy['value'], energy['unit'])}, balanced within {energy['imbalance']:.2%}",
            )
        )
    for name, power in summary.get("power", {}).items():
        if power["value"]:
            rows.append((f"net power into {name} at the end", display.text(power["value"], power["unit"])))
    return rows


def _locates(coordinate: str, extent: str) -> bool:
    return extent == "movie" or (coordinate == "time") == (extent == "history")


def noises(summary: Mapping[str, Any]) -> Rows:
    """In words, for the head of a report. The noise of many sensors is left to the section on the fit."""
    rows = [
        (f"noise of {group}", found["noise_found"])
        for group, found in summary.get("readings", {}).items()
        if found["fit"] and "noise_found" in found
    ]
    return rows if len(rows) <= _NOISES_AT_THE_HEAD else []


def fit(summary: Mapping[str, Any]) -> Rows:
    rows = Rows()
    for group, found in summary.get("readings", {}).items():
        if found["readings"]:
            words = (
                "" if found["residual"] is None else f"residual {found['residual']:.3g} K rms, "
            ) + f"noise {found['noise']:.3g} K ({found['noise_is']})"
            words += f", {found['readings']:,} readings" + (
                f", {found['missing']:,} missing" if found["missing"] else ""
            )
            rows.append((group, words + ("" if found["fit"] else "; predicted, not fitted")))
            if "noise_found" in found:
                rows.append(("  its noise", found["noise_found"]))
        if (error := found.get("camera", {}).get("reprojection_error")) is not None:
            rows.append(("  camera", f"marks reprojected within {error:.2g} pixels rms"))
    return rows


def work(summary: Mapping[str, Any]) -> Rows:
    if "model" not in summary:
        return []
    model, display, rows = summary["model"], Display(summary), Rows()
    if summary["kind"] == "estimate":
        state = "converged" if summary["converged"] else "NOT CONVERGED"
        rows.append(("method", f"{summary['method']}, {state}, {counted(summary['iterations'], 'iteration')}"))
    for path, length in (summary.get("regularisation") or {}).get("smoothing_length", {}).items():
        rows.append(("resolution", f"{path}: ripples of wavelength {display.text(length, 'm', digits=2)} are halved"))
    size = f", {model['nodes']:,} nodes" if "nodes" in model else ""
    counts = (
        f"{summary['linear_solves']:,} solves on {counted(summary['factorizations'], 'factorisation')}, "
        if size
        else ""
    )
    return [*rows, ("model", f"{model['name']}{size}; {counts}{summary['seconds']:.1f} s")]


def overview_rows(facts: Mapping[str, Any]) -> Rows:
    """What `check` shows."""
    display, mesh = Display(facts), facts["mesh"]
    rows = [("body", f"{facts['shape']}, {mesh['dimension']}D; {mesh['nodes']:,} nodes in {mesh['cells']:,} cells")]
    rows.append(("heating", f"from {display.text(facts['start'], 's')} to {display.text(facts['end'], 's')}"))
    for label, found in facts["readings"].items():
        words = f"{counted(found['times'], 'time')} at {counted(found['points'], 'point')}" + (
            ", virtual" if found["virtual"] else ""
        )
        if "lowest" in found:
            noise = f"{found['noise']:.2g} K" + (
                f" and {found['relative_noise']:.1%}" if found["relative_noise"] else ""
            )
            words += f", {display.text(found['lowest'], 'K')} to {display.text(found['highest'], 'K')}, noise {noise}"
        words += "".join(f", {found[key]:,} {key}" for key in ("missing", "baseline") if found.get(key))
        if found.get("reprojection_error") is not None:
            words += f", marks within {found['reprojection_error']:.2g} pixels"
        rows.append((label, words))
        if "noise_found" in found:
            rows.append(("  its noise", found["noise_found"]))
    rows += [("unknown", f"{path} ({extent})") for path, extent in facts["unknowns"].items()]
    rows.append(
        (
            "Fo",
            f"{facts['fourier']:.3g}, on the {facts['length']['is']} of {display.text(facts['length']['value'], 'm')}",
        )
    )
    biots = [f"{name}: " + ("h is unknown" if biot is None else f"{biot:.3g}") for name, biot in facts["biot"].items()]
    rows += [
        ("Bi", ", ".join(biots) or "no convection"),
        ("would 1D do?", facts["one_dimensional"]),
        ("model", facts["model"]),
    ]
    others = [name for name in facts["methods"] if name != facts["method"]]
    method = facts["method"] or "none: nothing is unknown, so use simulate"
    return [*rows, ("method", method + (f" (also possible: {', '.join(others)})" if others else ""))]
