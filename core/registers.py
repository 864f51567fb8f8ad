"""Numbers in Modbus registers, for the driver and for the virtual PLC."""

import struct
from collections.abc import Sequence
from typing import Literal

ByteOrder = Literal["ABCD", "CDAB", "BADC", "DCBA"]  # on the wire; A is the most significant byte
FLOAT32_REGISTERS = 2


def encode(value: float, order: ByteOrder) -> tuple[int, ...]:
    """The two registers of a float32. Raises OverflowError where it does not fit."""
    return struct.unpack(">2H", _reorder(struct.pack(">f", value), order))


def decode(registers: Sequence[int], order: ByteOrder) -> float:
    """The float32 in two registers."""
    return float(struct.unpack(">f", _reorder(struct.pack(">2H", *registers), order))[0])


def _reorder(data: bytes, order: ByteOrder) -> bytes:
    # Each of the four orders is its own inverse.
    return bytes(data["ABCD".index(letter)] for letter in order)
