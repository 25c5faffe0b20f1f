"""A HELICS federate that puts a controller into a federation on this machine.

It reads the double "grid/capacity_kva". At each new value it asks the controller, and publishes the vector
"curtailment/served" once the measured round trip has passed in the federation's time.

Start the broker with `--globaltime`. Without it, HELICS 3.6 may let the grid run past a decision that is still to come.
"""

import argparse
import time

import helics

from bridge import Client

P_KW, Q_KVAR, UTILITY = [400, 300, 200, 100], [120, 90, 80, 20], [9, 3, 5, 1]


def wait_for(federate, timeout_s):
    """HELICS' blocking calls wait for a stalled federate without end, so we use its asynchronous ones."""
    deadline = time.monotonic() + timeout_s
    while not helics.helicsFederateIsAsyncOperationCompleted(federate):
        if time.monotonic() > deadline:
            raise TimeoutError(f"the federation did not advance within {timeout_s:g} s")
        time.sleep(0.001)


def advance(federate, time_s, timeout_s):
    helics.helicsFederateRequestTimeAsync(federate, time_s)
    wait_for(federate, timeout_s)
    return helics.helicsFederateRequestTimeComplete(federate)


def take_part(federate, client, until_s, timeout_s):
    capacity = helics.helicsFederateRegisterSubscription(federate, "grid/capacity_kva")
    served = helics.helicsFederateRegisterGlobalTypePublication(federate, "curtailment/served", "vector")
    helics.helicsFederateEnterExecutingModeAsync(federate)
    wait_for(federate, timeout_s)
    helics.helicsFederateEnterExecutingModeComplete(federate)

    now_s, due_s, decision = 0.0, until_s, None
    while now_s < until_s:
        now_s = advance(federate, due_s, timeout_s)  # A new capacity brings it back early.
        if decision and now_s >= due_s:
            helics.helicsPublicationPublishVector(served, decision.served.astype(float).tolist())
            due_s, decision = until_s, None
        if helics.helicsInputIsUpdated(capacity):
            decision = client.decide(helics.helicsInputGetDouble(capacity), now_s)
            # In whole microseconds, so that the time granted cannot round to just under it.
            due_s = min(round(now_s + decision.round_trip_ns / 1e9, 6), until_s)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("endpoint", help="the controller's")
    parser.add_argument("broker_port", type=int, help="of a HELICS broker (ZeroMQ core) on 127.0.0.1")
    parser.add_argument("--until-s", type=float, default=10.0, help="simulated time")
    parser.add_argument("--timeout-s", type=float, default=30.0, help="the longest that any wait takes")
    options = parser.parse_args()

    with Client(options.endpoint, options.timeout_s) as client:
        client.bid(P_KW, Q_KVAR, UTILITY)
        info = helics.helicsCreateFederateInfo()
        helics.helicsFederateInfoSetCoreTypeFromString(info, "zmq")
        timeout = f"{options.timeout_s * 1000:.0f}ms"
        helics.helicsFederateInfoSetCoreInitString(
            info,
            f"--broker_address=tcp://127.0.0.1:{options.broker_port} --local_interface=tcp://127.0.0.1 "
            f"--timeout={timeout} --networktimeout={timeout}",
        )
        federate = helics.helicsCreateValueFederate("curtailment", info)
        try:
            take_part(federate, client, options.until_s, options.timeout_s)
        except BaseException as error:
            # The federate's own calls would queue behind its unfinished one. The core's stops the federation.
            # This one call of the binding takes bytes.
            helics.helicsCoreGlobalError(helics.helicsFederateGetCore(federate), 1, str(error).encode())
            raise
        helics.helicsFederateDisconnect(federate)


if __name__ == "__main__":
    main()
