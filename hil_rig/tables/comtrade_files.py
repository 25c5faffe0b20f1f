"""Writing three phase voltages as a COMTRADE record of 1999, in binary: the form that most test sets load."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np

from hil_rig.arrays import Floats
from hil_rig.errors import InputError

_SAMPLE = np.dtype([("number", "<u4"), ("stamp", "<u4"), ("values", "<i2", 3)])
_RANGE = 32767
# The format demands a date, and simulated time has none.
_START = "01/01/2000,00:00:00.000000"


def write_comtrade(
    stem: Path, station: str, nominal_hz: float, rate_hz: float, crest_v: float, blocks_v: Iterable[Floats]
) -> list[Path]:
    """Write blocks of volts[samples, 3], none beyond `crest_v`, as STEM.cfg and STEM.dat, and return those paths."""
    cfg, dat = (stem.with_name(f"{stem.name}.{suffix}") for suffix in ("cfg", "dat"))
    # With room to spare, so that no reader takes a crest for clipping.
    volts_a_count = float(f"{1.1 * crest_v / _RANGE:.6g}")
    name = "".join(letter if " " <= letter <= "~" and letter != "," else "_" for letter in station)[:64]
    count = 0
    try:
        with dat.open("wb") as file:
            for block in blocks_v:
                samples = np.empty(len(block), _SAMPLE)
                samples["number"] = np.arange(count, count + len(block)) + 1
                samples["stamp"] = np.rint((samples["number"] - 1) * (1e6 / rate_hz))
                samples["values"] = np.rint(block / volts_a_count)
                file.write(samples.tobytes())
                count += len(block)
        channels = [
            f"{number},V{phase},{phase},,V,{volts_a_count:.6g},0,0,{-_RANGE},{_RANGE},1,1,P"
            for number, phase in enumerate("ABC", start=1)
        ]
        lines = [f"{name},hil-rig,1999", "3,3A,0D", *channels, f"{nominal_hz:g}", "1", f"{rate_hz:g},{count}"]
        cfg.write_text("\n".join([*lines, _START, _START, "BINARY", "1", ""]), "ascii", newline="\r\n")
    except OSError as error:
        raise InputError(f"{error.filename or dat}: cannot be written: {error.strerror}") from None
    return [cfg, dat]
