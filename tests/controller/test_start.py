"""How long we wait for our own controller, which has to compile at its first start."""

import pytest

from hil_rig.controller.settings import ConnectionSettings, ControllerSettings
from hil_rig.controller.supervisor import Supervisor
from hil_rig.errors import InputError, RunError
from hil_rig.scenario.settings import Scenario
from tests.peers import wait_until

SLOW = """
import pathlib, time, numba

numba.njit(lambda: 0)()
pathlib.Path(__file__).with_name("begun").touch()
end_s = time.monotonic() + {seconds}
while time.monotonic() < end_s:
    time.sleep(0.1)
    {work}
raise ImportError("waited to the end")
"""


@pytest.mark.parametrize(
    ("work", "seconds", "timeout_s", "error", "words"),
    [
        ("numba.njit(lambda: 0)()", 6, 5, InputError, "waited to the end"),
        ("pass", 200, 0.2, RunError, r"not ready within 0\.2 s"),
    ],
)
def test_the_wait_begins_again_with_each_function_compiled(tmp_path, work, seconds, timeout_s, error, words):
    (tmp_path / "slow.py").write_text(SLOW.format(work=work, seconds=seconds))
    ours = ControllerSettings(algorithm=f"{tmp_path / 'slow.py'}:decide")
    with Supervisor(Scenario(start_timeout_s=timeout_s).part(ConnectionSettings), ours) as controller:
        wait_until((tmp_path / "begun").exists)
        with pytest.raises(error, match=words):
            controller.endpoint()
