"""`hil-rig check-controller`."""

from typing import Annotated

import typer

from hil_rig.cli.options import Keys
from hil_rig.cli.output import JsonFlag, print_json, say
from hil_rig.errors import InputError


def check_controller(
    endpoint: Annotated[str, typer.Argument(help="Where the controller listens, as tcp://HOST:PORT.")],
    keys: Keys = None,
    key_name: Annotated[str, typer.Option(metavar="NAME", help="The client whose key to use.")] = "plant",
    bus: Annotated[
        str, typer.Option(metavar="NAME", help="Where the bids connect, for a network-aware controller.")
    ] = "b1",
    timeout_s: Annotated[float, typer.Option(help="The longest wait for each reply.")] = 15.0,
    json: JsonFlag = False,
) -> None:
    """Try a controller on the protocol, feasibility and edge cases, and say what failed and why.

    It sends made-up bids and malformed messages, so do not aim it at a controller in service.
    The exit status is 1 if a check failed, and 3 if nothing answers.

    Example: hil-rig check-controller tcp://127.0.0.1:5555
    """
    if not 0 < timeout_s <= 86_400:
        raise InputError(f"--timeout-s: {timeout_s:g} is not over 0 and at most a day")

    from hil_rig.conformance.probe import ControllerUnderTest
    from hil_rig.conformance.runner import run_checks

    trial = ControllerUnderTest(endpoint, keys, key_name, timeout_s, bus)
    findings = []
    for finding in run_checks(trial):
        findings.append(finding)
        if not json:
            word = "FAIL" if finding.verdict == "fail" else finding.verdict or "not checked"
            say(f"{word:<12} {finding.name:<15} {finding.cause or finding.wants}")

    verdicts = [finding.verdict for finding in findings]
    failed = [finding.name for finding in findings if finding.verdict == "fail"]
    verdict = "fail" if failed else "pass"
    if json:
        print_json(
            {
                "verdict": verdict,
                "endpoint": endpoint,
                "controller": trial.traits.name,
                "network_aware": trial.traits.network_aware,
                "failed": failed,
                "checks": findings,
            }
        )
    else:
        words = {"fail": "failed", "warning": "with a warning", None: "not checked"}
        rest = "".join(f", {verdicts.count(key)} {word}" for key, word in words.items() if key in verdicts)
        say()
        say(
            f"{verdict.upper()}: {trial.traits.name or 'the controller'} at {endpoint} "
            f"passed {verdicts.count('pass')} of {len(findings)} checks{rest}"
        )
    raise typer.Exit(1 if failed else 0)
