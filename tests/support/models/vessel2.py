"""The level of Vessels.Heated in FMI 2. It lists no states, and `fault` spoils it above 1.2 m."""

import ctypes
import math
import time

from pythonfmu import Fmi2Causality, Fmi2Slave, Fmi2Variability, Real, String


class Vessel(Fmi2Slave):
    def __init__(self, **keys):
        super().__init__(**keys)
        self.inflow, self.leak, self.level, self.area, self.fault = 0.05, 0.0, 0.6, 2.0, ""
        self.pipe, self.leaks = 0.0, [(-math.inf, 0.0)]
        fixed = {"causality": Fmi2Causality.parameter, "variability": Fmi2Variability.fixed}
        self.register_variable(Real("inflow", causality=Fmi2Causality.input))
        self.register_variable(Real("leak", causality=Fmi2Causality.input))
        self.register_variable(Real("level", causality=Fmi2Causality.output))
        self.register_variable(Real("area", **fixed))
        self.register_variable(Real("pipe", **fixed))  # the leak's dead time
        self.register_variable(String("fault", **fixed))

    def do_step(self, now, step):
        if self.leak != self.leaks[-1][1]:
            self.leaks.append((now, self.leak))
        leak = [value for since, value in self.leaks if since <= now - self.pipe][-1]
        for _ in range(4):
            outflow = leak + 0.05 * math.sqrt(max(self.level, 0))
            self.level += step / 4 * (self.inflow - outflow) / self.area
        if self.level > 1.2 and self.fault == "crash":
            ctypes.string_at(0)
        if self.level > 1.2 and self.fault == "hang":
            time.sleep(1000)
        return not (self.level > 1.2 and self.fault == "refuse")
