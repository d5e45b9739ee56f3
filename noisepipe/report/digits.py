"""A result's numbers as people read them: with as many digits as their errors allow."""

import math

from noisepipe.catalog.schema import Row


class Number(str):
    """Text that a table aligns as a number."""


def rounded(value: float | None, error: float | None = None) -> Number | None:
    """To the error's first digit, or its second if the first is 1 or 2. At least two are given, and
    without an error four."""
    if value is None or not math.isfinite(value):
        return None
    size = math.floor(math.log10(abs(value))) if value else 0
    last = min(math.floor(math.log10(error / 3)), size - 1) if error else size - 3
    return _to_place(value, max(last, size - 6)) if value else Number("0")


def _to_place(value: float, last: int) -> Number:
    size = math.floor(math.log10(abs(value))) if value else last
    if not -5 < size < 7:
        return Number(f"{value:.{max(size - last, 0)}e}")
    return Number(f"{round(value, -last):.{max(-last, 0)}f}")


def with_error(value: float | None, error: float | None) -> Number | None:
    if value is None or not error:
        return rounded(value)
    last = math.floor(math.log10(error / 3))
    return Number(f"{_to_place(value, last)}±{_to_place(error, last)}")


def shown(row: Row) -> Row:
    """A row of `noise` or `profiles`, with its numbers as text, and the columns `95%`, `physical` and
    `e-/count`."""
    sigma, error, scale = row.get("sigma"), row.get("sigma_error"), row.get("scale")
    low, high = (rounded(row.get(end), error) for end in ("sigma_low", "sigma_high"))
    factor = abs(scale or 1)
    physical = rounded(sigma * factor, error and error * factor) if sigma else None
    return row | {
        "level": rounded(row.get("level"), sigma),
        "sigma": rounded(sigma, error),
        "95%": Number(f"<{high}" if low == "0" else f"{low}..{high}") if low and high else None,
        "physical": f"{physical} {row.get('unit') or ''}".strip()
        if physical and (factor != 1 or row.get("unit"))
        else None,
        **{name: rounded(row.get(name), row.get(f"{name}_error")) for name in ("a", "b", "snr")},
        "e-/count": with_error(
            row.get("electrons_per_count"), row.get("electrons_per_count_error")
        ),
        "read_noise": with_error(row.get("read_noise"), row.get("read_noise_error")),
    }
