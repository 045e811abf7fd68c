"""A fit's summary in words, and as a page."""

import base64
from typing import Any

from testbed.report.page import render

_CASES = {"as_captured": "as captured", "backed_off": "backed off", "predistorted": "predistorted"}


def measured_rows(summary: dict[str, Any]) -> list[tuple[str, str]]:
    """Labels and sentences for the alignment, the instruments' impairments and the model."""
    terms = summary["terms"]
    kind = f"with memory, ridge {summary['ridge']:.0e}" if summary["memory"] else "memoryless"
    nmse = f"{summary['nmse_db']:.1f} dB"
    nmse += "".join(f"; {name} split {db:.2f} dB" for name, db in summary["splits_nmse_db"].items())
    return [
        ("Alignment", f"{_alignment(summary)}; {summary['samples']} samples in common"),
        *_impairments(summary),
        ("Small-signal gain", f"{summary['gain_db']:z.2f} dB at {summary['phase_deg']:z.1f}°"),
        ("Model", f"{summary['model']}, {terms} term{'s' * (terms > 1)}, {kind}"),
        ("Input peak", f"{summary['peak']:.4g}"),
        ("Held-out NMSE", nmse),
    ]


def predicted_rows(summary: dict[str, Any]) -> list[tuple[str, str]]:
    """Labels and sentences for the predistorter; none if there is no predistorter."""
    if not (found := summary["predistortion"]):
        return []

    def compared(figure: str, spelling: str) -> str:
        return ", ".join(
            f"{spelling.format(found[k][figure])} {name}" for k, name in _CASES.items()
        )

    width = _hertz(found["bandwidth_hz"], found["bandwidth"])
    kind = "with memory" if found["kind"] == "memory" else "memoryless"
    change = found["predistorted"]["power_db"]
    rows = [("Predistorter", f"{kind}; it changes the mean output power by {change:+.2f} dB")]
    if found["predistorted"]["aclr_db"] is not None:
        rows.append(("Predicted ACLR", f"{compared('aclr_db', '{:.1f} dB')}; channels of {width}"))
        least = f"about {found['least_aclr_db']:.0f} dB or better, counting the model's error"
        rows.append(("ACLR to expect", f"{least}, if no filter cuts into the adjacent channels"))
    return [
        *rows,
        ("Predicted EVM", compared("evm_percent", "{:.2f}%")),
        ("… when equalised", compared("equalised_evm_percent", "{:.2f}%")),
        (
            "Not counted",
            "the predicted figures leave out noise, quantisation, and the model's error: "
            f"{summary['nmse_db']:.1f} dB on the captures, and unknown outside their band",
        ),
    ]


def fit_page(summary: dict[str, Any], title: str, pictures: dict[str, bytes]) -> str:
    """One HTML file that holds the summary and the PNG `pictures`, and fetches nothing."""
    return render(
        "fit.html",
        title=title,
        measured=measured_rows(summary),
        predicted=predicted_rows(summary),
        notes=summary["notes"],
        pictures={name: base64.b64encode(png).decode() for name, png in pictures.items()},
    )


def _alignment(summary: dict[str, Any]) -> str:
    if not (delay := summary["delay_samples"]):
        return "aligned"
    text = f"output {abs(delay):.3f} samples {'late' if delay > 0 else 'early'}"
    if summary["sample_rate_hz"]:
        text += f" ({abs(delay) / summary['sample_rate_hz'] * 1e9:.6g} ns)"
    return text + (", kept in the model" if summary["delay_in_model"] else ", taken out")


def _impairments(summary: dict[str, Any]) -> list[tuple[str, str]]:
    offset = _hertz(summary["carrier_offset_hz"], summary["carrier_offset"])
    centres = summary["input_centre_hz"], summary["output_centre_hz"]
    if all(centres) and centres[0] != centres[1]:
        offset += f" (the files' centre frequencies give {_hertz(centres[0] - centres[1], 0)})"
    rows = [
        (label, f"{spelling.format(summary[name])}, taken out")
        for label, name, spelling in (
            ("Carrier offset", "carrier_offset", offset),
            ("Clock offset", "clock_offset_ppm", "{:.3g} ppm"),
            ("Phase wander", "phase_wander_deg", "{:.2f}° rms"),
            ("Receiver image", "image_db", "{:.1f} dBc"),
            ("Receiver DC", "dc_dbc", "{:.1f} dBc"),
        )
        if summary[name]
    ]
    return rows or [("Instruments", "no carrier offset, clock offset, image or DC stands out")]


def _hertz(hertz: float | None, share: float) -> str:
    if hertz is None:
        return f"{share:.4g} of the sample rate"
    unit, size = next((u for u in (("MHz", 1e6), ("kHz", 1e3)) if abs(hertz) >= u[1]), ("Hz", 1))
    return f"{hertz / size:.{3 if size == 1 else 5}g} {unit}"
