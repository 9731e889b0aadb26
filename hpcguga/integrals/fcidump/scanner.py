"""The compiled scanner that turns lines of text into values and indices. It knows nothing of what they mean."""

import math

import numpy as np
from numpy.typing import NDArray

from hpcguga.compiler.jit import inline, kernel, routine

MAX_LINE = 2**16  # bytes in a record's line

_NEWLINE, _TAB, _BLANK, _COMMA, _COMMENT, _PLUS, _MINUS, _POINT, _ZERO, _NINE, _D, _E, _Q = b"\n\t ,!+-.09deq"
_LOWER_CASE = 0x20
_FAILED = -1  # in place of a position
_FULL = 10**17  # one more digit could overflow a mantissa this large
_SATURATED = 10**8  # indices and exponents stop growing here
_LAST_POWER = 350  # beyond 10^±350 every mantissa gives zero or infinity


def _power_of_ten(exponent: int) -> tuple[float, float, float]:
    """(high, low, shift) with 10^exponent = (high + low) 2^shift to 106 bits."""
    shift = math.floor(exponent * math.log2(10)) - 120
    scaled = (10 ** max(exponent, 0) << max(-shift, 0)) // (10 ** max(-exponent, 0) << max(shift, 0))
    return float(scaled), float(scaled - int(float(scaled))), shift


_POWERS = np.array([_power_of_ten(exponent) for exponent in range(-_LAST_POWER, _LAST_POWER + 1)])


@inline
def _halves(x: float) -> tuple[float, float]:
    """Veltkamp's split of x into two numbers of 26 bits, whose products are exact."""
    spread = x * (2.0**27 + 1)
    high = spread - (spread - x)
    return high, x - high


@inline
def _scaled(mantissa: int, tail: float, exponent: int) -> float:
    """(mantissa + tail) 10^exponent, worked out in pairs of doubles and rounded once."""
    row = _LAST_POWER + max(-_LAST_POWER, min(exponent, _LAST_POWER))
    x, y = float(mantissa), _POWERS[row, 0]
    (x1, x2), (y1, y2) = _halves(x), _halves(y)
    lost = x1 * y1 - x * y + x1 * y2 + x2 * y1 + x2 * y2
    lost += x * _POWERS[row, 1] + (mantissa - int(x) + tail) * y
    return math.ldexp(x * y + lost, int(_POWERS[row, 2]))


@inline
def _separates(character: int) -> bool:
    return (character == _BLANK) | (character == _TAB) | (character == _COMMA)


@inline
def _sign(text: NDArray[np.uint8], at: int) -> tuple[int, int]:
    return (-1 if text[at] == _MINUS else 1), at + ((text[at] == _MINUS) | (text[at] == _PLUS))


@routine
def _integer(text: NDArray[np.uint8], at: int) -> tuple[int, int]:
    """The whole number that starts at `at`, and the position after it."""
    sign, start = _sign(text, at)
    value = 0
    at = start
    while _ZERO <= text[at] <= _NINE:
        value = min(10 * value + text[at] - _ZERO, _SATURATED)
        at += 1
    return sign * value, at if at > start else _FAILED


@routine
def _real(text: NDArray[np.uint8], at: int) -> tuple[float, int]:
    """The Fortran real that starts at `at`, and the position after it."""
    sign, at = _sign(text, at)
    mantissa = exponent = digits = past_point = 0
    tail, weight = 0.0, 0.1
    while True:
        if _ZERO <= text[at] <= _NINE:
            digits += 1
            if mantissa < _FULL:
                mantissa = 10 * mantissa + text[at] - _ZERO
                exponent -= past_point
            else:
                tail += weight * (text[at] - _ZERO)
                weight *= 0.1
                exponent += 1 - past_point
        elif text[at] == _POINT and not past_point:
            past_point = 1
        else:
            break
        at += 1
    letter = text[at] | _LOWER_CASE
    lettered = (letter == _E) | (letter == _D) | (letter == _Q)
    if lettered | (text[at] == _MINUS) | (text[at] == _PLUS):
        power, end = _integer(text, at + lettered)
        exponent += power
        at = end if lettered or end == at + 4 else _FAILED  # Fortran drops the letter for three digits only
    return sign * _scaled(mantissa, tail, exponent), at if digits else _FAILED


@kernel
def scan(
    text: NDArray[np.uint8], values: NDArray[np.float64], indices: NDArray[np.int32], lines: NDArray[np.int64]
) -> tuple[int, int, int]:
    """Read `text`, which ends with a newline, up to its first line that is neither a record nor empty.

    Record n goes to values[n] and indices[:, n], and its line, counted from 0, to lines[n]; the arrays need room for
    one record more than there are. Returns the numbers of records, lines and bytes that were read.
    """
    records = line = start = 0
    while start < len(text):
        at = start
        fields = 0
        while True:
            before = at
            while _separates(text[at]):
                at += 1
            if text[at] == _NEWLINE or text[at] == _COMMENT:
                break
            if fields == 0:
                values[records], at = _real(text, at)
            elif fields < 5 and at > before:
                indices[fields - 1, records], at = _integer(text, at)
            else:
                at = _FAILED
            if at == _FAILED:
                return records, line, start
            fields += 1
        while text[at] != _NEWLINE:
            at += 1
        if 0 < fields < 5 or at - start > MAX_LINE:
            break
        lines[records] = line
        records += fields == 5
        line += 1
        start = at + 1
    return records, line, start
