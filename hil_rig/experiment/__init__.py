"""One run: its plant and controller, its record, then its summary and report."""

from hil_rig.experiment.running import Outcome, conclude, conduct_run, run

__all__ = ["Outcome", "conclude", "conduct_run", "run"]
