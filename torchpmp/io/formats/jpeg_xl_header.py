"""A JPEG XL stream's size, depth and colour, which imagecodecs does not tell (ISO/IEC 18181-1)."""

from typing import NamedTuple

from ..photo import PhotoError

_RATIOS = (1, 12 / 10, 4 / 3, 3 / 2, 16 / 9, 5 / 4, 2)
_LONGEST = 1200  # bytes, with the longest name of a channel
_D65, _SRGB, _P3, _RGB, _GREY, _ALPHA = 1, (1, 13), 11, 0, 1, 0


class Header(NamedTuple):
    width: int
    height: int
    bits: int = 8
    cicp: tuple[int, int] | None = _SRGB  # None for a colour that needs a profile
    transfer_place: int | None = None  # in bits
    comes_linear: bool = False  # a lossy stream with a profile is decoded to linear sRGB
    premultiplied: bool = False
    depth_place: int = 0
    lossy: bool = True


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
    bits = _Bits(stream[2:_LONGEST])
    size = bits.size()
    if bits.read():  # all is as usual
        return Header(*size)
    if bits.read():
        bits.read(3)  # the orientation, which the decoder applies
        if bits.read():
            bits.size()
        if bits.read() or bits.read():
            raise PhotoError("JPEG XL with a preview or frames is not supported; convert it")
    depth_place, depth = bits.place, bits.depth()
    bits.read()
    premultiplied, lossy = _extra_channels(bits), bool(bits.read())
    cicp, place, has_profile = _colour(bits)
    linear = lossy and has_profile
    return Header(*size, depth, cicp, place, linear, premultiplied, depth_place, lossy)


def _extra_channels(bits: _Bits) -> bool:
    """Whether alpha is multiplied in. Any other channel is refused."""
    count, premultiplied = bits.choice((0, 0), (1, 0), (2, 4), (1, 12)), False
    plain = count == 0 or bits.read()
    if count > 1 or (not plain and bits.enum() != _ALPHA):
        raise PhotoError("JPEG XL with bands besides colour and alpha is not supported; use TIFF")
    if not plain:
        bits.depth()
        bits.choice((0, 0), (3, 0), (4, 0), (1, 3))
        bits.read(8 * bits.choice((0, 0), (0, 4), (16, 5), (48, 10)))  # its name
        premultiplied = bool(bits.read())
    return premultiplied


def _colour(bits: _Bits) -> tuple[tuple[int, int] | None, int | None, bool]:
    """The primaries and the curve, the curve's place, and whether a profile stands for them."""
    if bits.read():
        return _SRGB, None, False
    if bits.read():
        return None, None, True
    space, white = bits.enum(), bits.enum()
    if space not in (_RGB, _GREY) or white != _D65:
        return None, None, False
    primaries = bits.enum() if space == _RGB else 1
    if primaries == 2 or bits.read():  # its own primaries, or a gamma
        return None, None, False
    place = bits.place
    return (12 if primaries == _P3 else primaries, bits.enum()), place, False


def with_transfer(stream: bytes, transfer: int) -> bytes:
    """A lossless stream that was tagged as linear, tagged with another curve from 2 to 17."""
    header = read_header(stream)
    if header.transfer_place is None or header.cicp is None or header.cicp[1] != 8:
        return stream
    return _added(stream, transfer - 8, header.transfer_place + 2)


def with_12_bits(stream: bytes) -> bytes:
    """A lossy stream of 8 bits, whose depth only says how finely to decode it."""
    return _added(stream, 2, read_header(stream).depth_place + 1)


def _added(stream: bytes, amount: int, place: int) -> bytes:
    header = stream[2:_LONGEST]
    bits = int.from_bytes(header, "little") + (amount << place)
    return stream[:2] + bits.to_bytes(len(header), "little") + stream[_LONGEST:]
