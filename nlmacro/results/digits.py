"""Writing a number with no more digits than its Monte Carlo error supports."""

import math


def supported_decimals(error: float, most: int) -> int:
    """The last digit is the power of ten nearest the error. Zero or NaN sets no limit."""
    return min(-round(math.log10(error)), most) if 0 < error < math.inf else most


def significant(value: float, error: float, digits: int = 3) -> str:
    """With so many significant digits at most."""
    if not value or not math.isfinite(value):
        return f"{value + 0.0:g}"
    most = digits - 1 - math.floor(math.log10(abs(value)))
    decimals = supported_decimals(error, most)
    value = round(value, decimals) + 0.0
    return (
        f"{value:.{max(decimals, 0)}f}" if -4 < decimals < min(most, 7) else f"{value:.{digits}g}"
    )
