"""FMUs as scanning controllers: one of FMI 2 that pythonfmu builds, and one of FMI 3 in a few lines of C."""

import re
import subprocess
import sys
import zipfile
from pathlib import Path
from types import SimpleNamespace

import fmpy
import numpy as np
import pytest

from hil_rig.drivers.fmu import FmuController
from hil_rig.errors import InputError, RunError
from hil_rig.experiment.launcher import RunOptions, launch
from hil_rig.record.reader import Record
from hil_rig.record.summary import summarise
from hil_rig.scenario.files import load_scenario
from hil_rig.sim.points import PointInfo
from tests.live import SITE
from tests.support import program

SOURCES = Path(__file__).parent / "fmus"
POINTS = [
    PointInfo("frequency_hz", "measured", "Hz"),
    PointInfo("unit.g2.online", "state"),
    *(PointInfo(f"breaker.{name}.command", "command") for name in ("chillers", "wards", "a-1", "a_1")),
    PointInfo("unit.g1.kw_set", "set point", "kW"),
]
MODEL = """<fmiModelDescription fmiVersion="3.0" modelName="counter" instantiationToken="counter">
  <CoSimulation modelIdentifier="counter" fixedInternalStepSize="0.25"/>
  <ModelVariables>
    <Float64 name="frequency_hz" valueReference="0" causality="input" start="0"/>
    <Float64 name="unit_g1_kw_set" valueReference="1" causality="output"/>
    <Boolean name="breaker.wards.command" valueReference="2" causality="output"/>
    <Float64 name="gain" valueReference="3" causality="parameter" variability="fixed" start="1"/>
  </ModelVariables>
  <ModelStructure/>
</fmiModelDescription>"""
BINARY = f"binaries/{fmpy.platform_tuple}/counter{fmpy.sharedLibraryExtension}"


def at(time_s, frequency_hz):
    return SimpleNamespace(time_s=time_s, array=np.array([frequency_hz, 1, 1, 1, 1, 1, 0], dtype=float))


def packed(folder, model=MODEL, binary=b"no program", place=BINARY):
    with zipfile.ZipFile(folder / "counter.fmu", "w") as fmu:
        fmu.writestr("modelDescription.xml", model)
        fmu.writestr(place, binary)
    return folder / "counter.fmu"


@pytest.fixture(scope="module")
def shedder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fmi2")
    command = [sys.executable, "-B", "-m", "pythonfmu", "build", "-f", SOURCES / "shedder.py", "-d", folder]
    subprocess.run(command, check=True, timeout=120)
    return folder / "Shedder.fmu"


@pytest.fixture(scope="module")
def counter(tmp_path_factory):
    folder, headers = tmp_path_factory.mktemp("fmi3"), Path(fmpy.__file__).parent / "c-code"
    # FMI wants every function to be there. Those that the unit does not define return fmi3Error.
    names = re.findall(r"#define (fmi3\w+) +fmi3FullName", (headers / "fmi3Functions.h").read_text("utf-8"))
    rest = "".join(f"__attribute__((weak)) int {name}(void) {{ return 3; }}\n" for name in names)
    (folder / "rest.c").write_text(rest)
    command = [
        program("gcc"),
        "-shared",
        "-fPIC",
        "-I",
        headers,
        SOURCES / "counter.c",
        "rest.c",
        "-o",
        "c.so",
    ]
    subprocess.run(command, check=True, timeout=120, cwd=folder)
    return packed(folder, binary=(folder / "c.so").read_bytes())


def test_an_fmu_sheds_one_scan_after_it_reads_the_loss_and_has_a_budget(shedder, tmp_path):
    scenario = load_scenario(SITE, scan=str(shedder), scan_ms=80)
    folder, ending = launch(scenario, tmp_path, options=RunOptions(cautious=False))
    with Record(folder) as record:
        summary = summarise(record)
        orders = record.one("SELECT count(*), time_s, point, value FROM orders")
    assert ending is None and summary.verdict == "pass"
    # The loss is at 1 s, and the next scans are at 1.04 and 1.12 s. The wards' output stays 0, and opens nothing.
    assert tuple(orders) == (1, pytest.approx(1.12), "breaker.chillers.command", 0)
    # An instance that had shed in one run would never give the order in the next.
    assert 1000 < summary.budget_ms < 3500


def test_an_exception_in_an_fmi_2_step_is_one_line(shedder):
    controller = FmuController(shedder, POINTS, 0.5)
    controller(at(0, 200))
    with pytest.raises(RunError, match=r"^its step failed at 0.5 s: .*off the scale.*$"):
        controller(at(0.5, 60))
    controller.close()


def test_fmi_3_steps_on_held_inputs_and_instances_share_no_globals(counter):
    first, second = (FmuController(counter, POINTS, 0.5) for _ in range(2))
    for controller in (first, second):
        assert controller(at(0, 60)) == {}
        assert controller(at(0.5, 58)) == {"unit.g1.kw_set": 30, "breaker.wards.command": 1}
        assert controller(at(1, 58)) == {"unit.g1.kw_set": 59, "breaker.wards.command": 0}
        assert controller(at(2, 58)) == {"unit.g1.kw_set": 117}
    first.close()
    second.close()


@pytest.mark.parametrize(
    ("hz", "cause"), [(-1, "a negative frequency"), (0, "it asked to end the simulation")]
)
def test_an_fmi_3_step_that_fails_gives_its_cause(counter, hz, cause):
    controller = FmuController(counter, POINTS, 0.5)
    controller(at(0, hz))
    with pytest.raises(RunError, match=f"^its step failed at 0.5 s: {cause}$"):
        controller(at(0.5, 60))
    controller.close()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("frequency_hz", "frequency", 'input "frequency" matches no point: the nearest is "frequency_hz"'),
        ("unit_g1_kw_set", "Out1", 'output "Out1" matches no point: hil-rig live'),
        ("unit_g1_kw_set", "unit_g2_online", "unit.g2.online, which can only be read"),
        ("unit_g1_kw_set", "breaker_a_1_command", "could be breaker.a-1.command or breaker.a_1.command"),
        ("unit_g1_kw_set", "breaker_wards_command", 'the same point as "breaker_wards_command"'),
        (
            '<Float64 name="frequency_hz"',
            '<Int8 name="frequency_hz"',
            "of type Int8: make it one real number",
        ),
        ('start="0"/>', 'start="0 0"><Dimension start="2"/></Float64>', "is an array"),
        ('"output"', '"local"', "it has no outputs"),
        ("CoSimulation", "ModelExchange", "for model exchange only"),
        ("0.25", "0.3", "its fixed step is 300 ms"),
        ("</ModelVariables>", "", "cannot be read as an FMU"),
        ("", "", "it cannot be loaded"),
    ],
)
def test_a_unit_that_does_not_fit_is_refused_in_one_line(tmp_path, old, new, message):
    here = Path.cwd()
    with pytest.raises(InputError, match=message) as refusal:
        FmuController(packed(tmp_path, MODEL.replace(old, new)), POINTS, 0.5)
    assert "\n" not in str(refusal.value) and Path.cwd() == here


def test_a_missing_binary_names_the_platforms_that_have_one(tmp_path):
    with pytest.raises(
        InputError, match=f"no binary for this platform, {fmpy.platform_tuple}, only for x86-other"
    ):
        FmuController(packed(tmp_path, place="binaries/x86-other/counter.dll"), POINTS, 0.5)
