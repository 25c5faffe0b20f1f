"""A scenario's feeder, with the model's errors as errors of input."""

from collections.abc import Sequence

import numpy as np

from dss_models import Feeder, ModelError, PointError
from dss_models.reading.copies import remember
from hil_rig.errors import InputError
from hil_rig.scenario.customers import Customers


def open_feeder(name_or_master: str, taken: Sequence[str] = (), ties: Sequence[str] = ()) -> Feeder:
    try:
        feeder = Feeder(name_or_master, taken, ties)
    except ModelError as error:
        raise InputError(str(error)) from None
    remember(name_or_master, feeder.script)
    return feeder


def point_refused(error: PointError, customers: Customers) -> InputError:
    """Names the first row of the table that asks for the point."""
    customers = customers.by_load
    if customers.rows is None or customers.bus_index is None:
        return InputError(str(error))
    row = customers.rows[np.argmax(customers.bus_index == error.index)]
    return InputError(f"{customers.source}, row {row}: {error}")
