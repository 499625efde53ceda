"""The order in which people expect names that hold numbers."""

import re

_NUMBER = re.compile(r"-?\d+(\.\d+)?")


def natural_key(name: str) -> tuple:
    """Sort "2" before "10" and "day2" before "day10", and other text as usual."""
    if _NUMBER.fullmatch(name):
        return "0", float(name), name
    return re.sub(r"\d+", lambda digits: digits[0].zfill(30), name), 0.0, name
