"""Design and verification of controllers."""

from mimoloop.tuner.conditioning import Conditioning, conditioning
from mimoloop.tuner.design import Design, tune
from mimoloop.tuner.verification import Verification, verify

__all__ = ["Conditioning", "Design", "Verification", "conditioning", "tune", "verify"]
