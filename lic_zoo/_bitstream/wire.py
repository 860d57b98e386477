"""Variable-length integers, length-prefixed fields, and a bounds-checked reader for them."""

from lic_zoo.errors import FormatError


def varint(value: int) -> bytes:
    """Encode an integer as unsigned LEB128: seven bits in each byte, the lowest bits first."""
    out = bytearray()
    while value >= 0x80:
        out.append(value & 0x7F | 0x80)
        value >>= 7
    return bytes([*out, value])


def sized(data: bytes) -> bytes:
    """Return `data` with its length in front, as a varint."""
    return varint(len(data)) + data


class Cursor:
    """Reads fields from bytes. `what` names the field in the error if the data is cut short."""

    def __init__(self, data: bytes) -> None:
        self._data, self.position = data, 0

    @property
    def left(self) -> int:
        return len(self._data) - self.position

    def take(self, count: int, what: str) -> bytes:
        if count > self.left:
            missing = count - self.left
            raise FormatError(f"The data is cut short: {missing} bytes of {what} are missing.")
        self.position += count
        return self._data[self.position - count : self.position]

    def varint(self, what: str) -> int:
        value = 0
        for shift in range(0, 35, 7):
            (byte,) = self.take(1, what)
            value |= (byte & 0x7F) << shift
            if byte < 0x80:
                return value
        raise FormatError(f"The data is damaged: {what} has an impossible size.")

    def sized(self, what: str) -> bytes:
        return self.take(self.varint(what), what)
