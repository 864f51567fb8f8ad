"""The level of Vessels.Heated in FMI 3, with its state. Each call is one Euler step."""

import math

from pythonfmu3 import Float64, Fmi3Causality, Fmi3Initial, Fmi3Slave, Fmi3Variability


class Vessel(Fmi3Slave):
    def __init__(self, **keys):
        super().__init__(**keys)
        self.time, self.q, self.h, self.area = 0.0, 0.05, 0.6, 2.0
        moving = {"variability": Fmi3Variability.continuous}
        self.register_variable(Float64("time", causality=Fmi3Causality.independent, **moving))
        self.register_variable(Float64("q", causality=Fmi3Causality.input, **moving))
        self.register_variable(
            Float64("h", causality=Fmi3Causality.output, initial=Fmi3Initial.exact, **moving)
        )
        self.register_variable(
            Float64("slope", causality=Fmi3Causality.local, derivative=2, **moving)
        )
        self.register_variable(
            Float64("area", causality=Fmi3Causality.parameter, variability=Fmi3Variability.fixed)
        )

    @property
    def slope(self):
        return (self.q - 0.05 * math.sqrt(max(self.h, 0))) / self.area

    def do_step(self, now, step):
        self.h += step * self.slope
        return True
