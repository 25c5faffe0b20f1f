"""The controller decides on the bids of the event, whatever went wrong before it."""

import numpy as np

from bridge import BidSet, ReplyTimeout
from hil_rig.controller.in_process import InProcess
from hil_rig.controller.settings import ConnectionSettings, ControllerSettings
from hil_rig.scenario.settings import Scenario


def test_earlier_bids_are_sent_again_after_others_have_travelled_with_an_event(monkeypatch):
    day, night = (BidSet(np.ones(2), np.zeros(2), np.array(utility)) for utility in ([2.0, 1.0], [1.0, 2.0]))

    def lost(bids):
        raise ReplyTimeout

    def served(bids):
        return controller.client.decide(1.5, bids=controller.prepare(bids, False)).served.tolist()

    with InProcess(Scenario().part(ConnectionSettings), ControllerSettings()) as controller:
        controller.connect(day)
        with monkeypatch.context() as patch:
            patch.setattr(controller.client, "send_bids", lost)
            assert served(night) == [False, True]
        assert served(day) == [True, False]
