"""Integer division and rounding, upwards."""


def divide_up(value: int, divisor: int) -> int:
    return (value + divisor - 1) // divisor


def round_up(value: int, multiple: int) -> int:
    return divide_up(value, multiple) * multiple
