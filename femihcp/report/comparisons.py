"""The report that sets methods side by side."""

from femihcp.inverse.experiment import boundary_and_key
from femihcp.report import charts, findings
from femihcp.report.display import Display, label_of
from femihcp.report.estimates import Groups, Summary, framed, is_curve, strongest_frame
from femihcp.report.page import Page, Section


def headline(summary: Summary) -> findings.Rows:
    display, rows = Display(summary), findings.Rows()
    for name, found in summary["methods"].items():
        answers = [
            f"{path} = {display.text(part['value'], part['unit'], part['sd'])}"
            for path, part in found["parameters"].items()
        ]
        for part in found["fields"].values():
            error = f", rms error {part['against_truth']['rms']:.2%}" if "against_truth" in part else ""
            answers.append(f"peak {display.text(part['peak'], part['unit'], part['sd'])}{error}")
        residual = [] if found["residual"] is None else [f"residual {found['residual']:.3g} K"]
        verdict = [found["verdict"]] if "verdict" in found else []
        rows.append((name, "; ".join([*verdict, *answers, *residual, f"{found['seconds']:.1f} s"])))
    return [*rows, ("±", "is one standard deviation, from the readings alone")]


def page(summary: Summary, groups: Groups) -> Page:
    display, section = Display(summary), Section("The methods together")
    for path in next(iter(summary["methods"].values()))["fields"]:
        name, key = boundary_and_key(path)
        results = {method: groups[f"methods/{method}/{name}"] for method in summary["methods"]}
        first = next(iter(results.values()))
        if is_curve(first, key):
            figure = charts.curves_together(results, key, display)
        else:
            when, unit = strongest_frame(first, key), display.unit(first[key].attrs["units"], first[key].values)
            fields = {method: (data[key].isel(when), unit, False) for method, data in results.items()}
            figure = charts.panels(first, fields, display)
        section.draw(f"{name}-{key}", f'{label_of(key).capitalize()} on "{name}" by each method.', figure)
    return framed(summary, headline(summary), [section])
