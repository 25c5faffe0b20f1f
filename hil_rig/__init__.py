"""The experiment: a controller and a plant in a timed, judged and recorded loop."""

__version__ = "0.1.0"
