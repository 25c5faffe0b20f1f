"""The feeders that ship with the package."""

from pathlib import Path

from dss_models.errors import ModelError

BUNDLED = ("canadian-4bus", "rbts-bus4")


def master_path(name: str) -> Path:
    """The .dss file of a bundled feeder."""
    if name not in BUNDLED:
        raise ModelError(f'"{name}" is not a bundled feeder ({", ".join(BUNDLED)})')
    return Path(__file__).parent / "feeders" / f"{name}.dss"
