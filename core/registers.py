"""A PLC's number types, and their layout in Modbus registers."""

import struct
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

ByteOrder = Literal["ABCD", "CDAB", "BADC", "DCBA"]  # on the wire; A is the most significant byte


@dataclass(frozen=True)
class NumberType:
    """What a register, a coil or a node can hold. `code` is its letter in `struct`."""

    name: str
    code: str
    lowest: float
    highest: float

    @property
    def whole(self) -> bool:
        """Whether it holds whole numbers only."""
        return self.code not in "fd"

    @property
    def size(self) -> int:
        """How many addresses it takes in a Modbus table."""
        return max(struct.calcsize(f">{self.code}") // 2, 1)


_FLOAT32_MAX = 3.4028234663852886e38
TYPES = {
    kind.name: kind
    for kind in (
        NumberType("bool", "H", 0, 1),
        NumberType("int8", "b", -(2**7), 2**7 - 1),
        NumberType("uint8", "B", 0, 2**8 - 1),
        NumberType("int16", "h", -(2**15), 2**15 - 1),
        NumberType("uint16", "H", 0, 2**16 - 1),
        NumberType("int32", "i", -(2**31), 2**31 - 1),
        NumberType("uint32", "I", 0, 2**32 - 1),
        NumberType("int64", "q", -(2**63), 2**63 - 1),
        NumberType("uint64", "Q", 0, 2**64 - 1),
        NumberType("float32", "f", -_FLOAT32_MAX, _FLOAT32_MAX),
        NumberType("float64", "d", -sys.float_info.max, sys.float_info.max),
    )
}


def encode(raw: float, kind: NumberType, order: ByteOrder) -> tuple[int, ...]:
    """The registers of a number that the type can hold."""
    data = struct.pack(f">{kind.code}", raw)
    words = struct.unpack(f"{_endian(order)}{len(data) // 2}H", data)
    return words if order in ("ABCD", "BADC") else words[::-1]


def decode(registers: Sequence[int], kind: NumberType, order: ByteOrder) -> float:
    """The number in these registers."""
    words = registers if order in ("ABCD", "BADC") else registers[::-1]
    data = struct.pack(f"{_endian(order)}{len(words)}H", *words)
    return float(struct.unpack(f">{kind.code}", data)[0])


def _endian(order: ByteOrder) -> str:
    """Of the two bytes within a register."""
    return ">" if order in ("ABCD", "CDAB") else "<"
