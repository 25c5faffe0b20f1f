"""A controller for pythonfmu to export. It sheds once, and keeps the chillers off."""

from pythonfmu import Boolean, Fmi2Causality, Fmi2Slave, Fmi2Variability, Real


class Shedder(Fmi2Slave):
    def __init__(self, **arguments):
        super().__init__(**arguments)
        self.frequency_hz, self.unit_g2_online, self.shed = 0.0, False, False
        # As in Simulink, every output starts at 0. That of the wards is never set.
        self.breaker_chillers_command, self.breaker_wards_command = False, False
        self.register_variable(Real("frequency_hz", causality=Fmi2Causality.input))
        for name, causality in (
            ("unit_g2_online", Fmi2Causality.input),
            ("breaker_chillers_command", Fmi2Causality.output),
            ("breaker_wards_command", Fmi2Causality.output),
        ):
            self.register_variable(Boolean(name, causality=causality, variability=Fmi2Variability.discrete))

    def do_step(self, current_time, step_size):
        if self.frequency_hz > 100:
            raise ValueError("the frequency is off the scale")
        self.shed |= not self.unit_g2_online
        self.breaker_chillers_command = not self.shed
        return True
