"""The CRC-32 of an array whose pieces lie on different ranks."""

import zlib
from collections.abc import Iterable
from functools import cache

import numpy as np

# zlib keeps polynomials with the bits reversed: the top bit is x^0.
_POLYNOMIAL = 0xEDB88320
_ONE = 1 << 31


def share(blocks: Iterable[np.ndarray], bytes_after: int) -> int:
    """What consecutive `blocks` add to `zlib.crc32` of an array that goes on for `bytes_after`.

    crc(A + B) = crc(A) x^(8 len B) + crc(B) over GF(2), so the shares of all pieces combine by
    exclusive or, however the array is divided.
    """
    crc = 0
    for block in blocks:
        crc = zlib.crc32(np.ascontiguousarray(block).reshape(-1).view(np.uint8).data, crc)
    bits = 8 * int(bytes_after)
    for k in range(bits.bit_length()):
        if bits >> k & 1:
            crc = _product(crc, _power(k))
    return crc


@cache
def _power(k: int) -> int:
    """x^(2^k)."""
    return _ONE >> 1 if k == 0 else _product(_power(k - 1), _power(k - 1))


def _product(a: int, b: int) -> int:
    result = 0
    for bit in range(32):
        if a & (_ONE >> bit):
            result ^= b
        b = (b >> 1) ^ (_POLYNOMIAL if b & 1 else 0)
    return result
