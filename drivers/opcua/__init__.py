"""OPC UA, on asyncua.

asyncua's own watchdog and reconnection are never started: they give up after a short freeze, and
keep namespace indexes that a restarted server may have given to other variables.
"""

from mimoloop.drivers.opcua.device import OpcUaDevice

__all__ = ["OpcUaDevice"]
