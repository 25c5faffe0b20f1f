"""Diesel sets and grid-forming inverters, stepped in time against a network that someone else solves. No I/O.

All is in per unit of each unit's own kVA. Currents flow out of the unit, and phasors are of the positive sequence.
"""
