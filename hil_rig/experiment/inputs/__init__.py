"""A run's inputs: objects written as files before it, and files copied into its folder so that it stands alone."""

from hil_rig.experiment.inputs.gathering import MOST_BYTES, Gathered, gather, with_copies
from hil_rig.experiment.inputs.objects import as_files

__all__ = ["MOST_BYTES", "Gathered", "as_files", "gather", "with_copies"]
