"""How large a number may be, in a file or from a device."""

LARGEST = 1e30  # fits a float32 register, and leaves room to multiply
