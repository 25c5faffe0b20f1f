"""Our engines beside a user's own OpenDSSDirect.py, and beside each other."""

import gc
import threading
from pathlib import Path

import opendssdirect as dss
import pytest
from pytest import approx

from dss_models import Feeder, ModelError
from dss_models.engine import Engine
from tests.dss_models.models import SIMPLE, two_bus_pu, whole, write

SWITCHES = (dss.Basic.AllowChangeDir, dss.Basic.AllowEditor, dss.Basic.AllowDOScmd, dss.Error.UseExceptions)


@pytest.mark.parametrize("on", [True, False])
def test_a_users_own_circuit_and_switches_stay_as_they_were(tmp_path, monkeypatch, on):
    monkeypatch.chdir(tmp_path)
    write(tmp_path, "1\n0.5\n", "model/day.csv")
    ours = write(tmp_path, SIMPLE + "new loadshape.day npts=2 mult=(file=day.csv)", "model/master.dss")
    before = [switch() for switch in SWITCHES]
    try:
        dss.Commands("clear\nset defaultbasefrequency=50\n" + SIMPLE.replace("900", "123") + "solve")
        dss.Circuit.SetActiveElement("line.feed")
        volts = dss.Circuit.AllBusVolts()
        for switch in SWITCHES:
            switch(on)
        plant, p, q = whole(Feeder(ours))
        assert plant.settle(p, q).v_min_pu == approx(two_bus_pu(900, 300), abs=1e-5)
        with pytest.raises(ModelError, match="line 6"):
            Feeder(write(tmp_path, SIMPLE + "new line.x bus1=a bus2=b linecode=absent"))
        assert [switch() for switch in SWITCHES] == [on] * 4 and Path.cwd() == tmp_path
        assert dss.Circuit.AllBusVolts() == volts and dss.Solution.Frequency() == 50
        assert dss.CktElement.Name().lower() == "line.feed"
    finally:
        for switch, was in zip(SWITCHES, before, strict=True):
            switch(was)
        dss.Commands("clear\nset defaultbasefrequency=60")


def test_a_context_comes_back_empty_even_when_collected_in_another_thread():
    gc.collect()
    held = [Engine()]
    used = held[0].dss
    used.Commands("set defaultbasefrequency=50\n" + SIMPLE)
    thread = threading.Thread(target=held.clear)
    thread.start()
    thread.join(30)
    assert used.Basic.NumCircuits() == 1  # The strange thread has not touched it.
    engine = Engine()
    assert engine.dss is used and used.Basic.NumCircuits() == 0
    used.Commands(SIMPLE)
    assert used.Solution.Frequency() == 60 and Engine().dss is not used
