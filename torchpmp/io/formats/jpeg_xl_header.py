"""A JPEG XL stream's size, depth and colour, which imagecodecs does not tell (ISO/IEC 18181-1)."""

from typing import NamedTuple

from ..photo import PhotoError

_RATIOS = (1, 12 / 10, 4 / 3, 3 / 2, 16 / 9, 5 / 4, 2)
_D65, _SRGB, _P3, _RGB, _GREY, _ALPHA = 1, (1, 13), 11, 0, 1, 0


class Header(NamedTuple):
    width: int
    height: int
    bits: int = 8
    cicp: tuple[int, int] | None = _SRGB  # None for a colour that needs a profile
    transfer_place: int | None = None  # in bits


class _Bits:
    def __init__(self, data: bytes) -> None:
        self.rest = int.from_bytes(data, "little")
        self.place = 0

    def read(self, count: int = 1) -> int:
        self.rest, value = divmod(self.rest, 2**count)
        self.place += count
        return value

    def choice(self, *ways: tuple[int, int]) -> int:
        """One of four ways, each an offset and the number of bits added to it."""
        offset, count = ways[self.read(2)]
        return offset + self.read(count)

    def enum(self) -> int:
        return self.choice((0, 0), (1, 0), (2, 4), (18, 6))

    def depth(self) -> int:
        if not self.read():
            return self.choice((8, 0), (10, 0), (12, 0), (1, 6))
        total, _exponent = self.choice((32, 0), (16, 0), (24, 0), (1, 6)), self.read(4)
        return total

    def size(self) -> tuple[int, int]:
        small = self.read()

        def side() -> int:
            return 8 + 8 * self.read(5) if small else self.choice((1, 9), (1, 13), (1, 18), (1, 30))

        height, ratio = side(), self.read(3)
        return int(height * _RATIOS[ratio - 1]) if ratio else side(), height


def read_header(stream: bytes) -> Header:
    bits = _Bits(stream[2:64])
    size = bits.size()
    if bits.read():  # all is as usual
        return Header(*size)
    if bits.read():
        bits.read(3)  # the orientation, which the decoder applies
        if bits.read():
            bits.size()
        if bits.read() or bits.read():
            raise PhotoError("JPEG XL with a preview or frames is not supported; convert it")
    depth = bits.depth()
    bits.read()
    return Header(*size, depth, *_colour(bits))


def _colour(bits: _Bits) -> tuple[tuple[int, int] | None, int | None]:
    for _ in range(bits.choice((0, 0), (1, 0), (2, 4), (1, 12))):  # the extra channels
        if not bits.read():
            kind, _, _ = bits.enum(), bits.depth(), bits.choice((0, 0), (3, 0), (4, 0), (1, 3))
            if bits.choice((0, 0), (0, 4), (16, 5), (48, 10)) or kind != _ALPHA:
                return None, None
            bits.read()
    bits.read()
    if bits.read():
        return _SRGB, None
    has_profile, space, white = bits.read(), bits.enum(), bits.enum()
    if has_profile or space not in (_RGB, _GREY) or white != _D65:
        return None, None
    primaries = bits.enum() if space == _RGB else 1
    if primaries == 2 or bits.read():  # its own primaries, or a gamma
        return None, None
    place = bits.place
    return (12 if primaries == _P3 else primaries, bits.enum()), place


def with_transfer(stream: bytes, transfer: int) -> bytes:
    """A lossless stream that was tagged as linear, tagged with another curve from 2 to 17."""
    header = read_header(stream)
    if header.transfer_place is None or header.cicp is None or header.cicp[1] != 8:
        return stream
    bits = int.from_bytes(stream[2:64], "little") + (transfer - 8 << header.transfer_place + 2)
    return stream[:2] + bits.to_bytes(len(stream[2:64]), "little") + stream[64:]
