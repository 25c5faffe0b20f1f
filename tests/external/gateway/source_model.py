"""A small dynamic source for the far end of a link, in MW, Mvar, MVA and pu."""

import math

KV = 12.47
OVERLOAD, KNEE_PU, LAG_S = 1.2, 0.85, 0.02


class Source:
    """Its voltage follows, with a first-order lag, the highest at which its current is within the limit.

    It loses generation at `loss_s`, and `voltages` keeps what it went through.
    """

    def __init__(self, before_mva=4.0, after_mva=1.5, loss_s=0.4, step_s=0.001):
        self.before_mva, self.after_mva, self.loss_s, self.step_s = before_mva, after_mva, loss_s, step_s
        self.v_pu = 1.0
        self.voltages = []

    def step(self, time_s, drawn_mva):
        """Returns the capacity."""
        capacity_mva = self.after_mva if time_s > self.loss_s - self.step_s / 2 else self.before_mva
        target_pu = min(1.0, OVERLOAD * capacity_mva * self.v_pu**2 / drawn_mva) if drawn_mva else 1.0
        self.v_pu += (target_pu - self.v_pu) * (1 - math.exp(-self.step_s / LAG_S))
        self.voltages.append(self.v_pu)
        return capacity_mva

    def feed(self, time_s, p_mw, q_mvar):
        """Loads of constant power above the knee, and constant impedance below. Returns capacity, P and Q."""
        share = min(1.0, self.v_pu / KNEE_PU) ** 2
        return self.step(time_s, share * math.hypot(p_mw, q_mvar)), share * p_mw, share * q_mvar

    def as_plant(self, time_s, ours):
        """The signals of pscad-plant, with 0.2% of drop in each section."""
        powers = self.feed(time_s, sum(ours[::2]), sum(ours[1::2]))
        return [time_s, *powers, *(KV * self.v_pu * (1 - 0.002 * bus) for bus in range(5))]

    def as_source(self, time_s, ours):
        """The signals of pscad-source."""
        return [time_s, self.step(time_s, math.hypot(*ours)), KV * self.v_pu]
