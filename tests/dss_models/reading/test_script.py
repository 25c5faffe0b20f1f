"""Models as people save them, and models that would write or run something."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

from dss_models import Feeder, LoadedFeeder, ModelError
from tests.dss_models.models import BASES, HEAD, LINE, LOAD, SIMPLE, public_path, two_bus_pu, whole, write
from tests.support import hil_rig


def is_simple(feeder):
    return feeder.base_case.v_min_pu == approx(two_bus_pu(900, 300), abs=1e-5)


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "cp1252", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
def test_any_encoding_and_letter_case_gives_the_clean_result(tmp_path, encoding):
    folder = tmp_path / "mes réseaux (2)"
    write(folder, LINE.replace("bus2=a", "bus2=ÉCOLE") + "redirect ..\\CHARGÉ", "Sub Dir/Lines.DSS", encoding)
    write(folder, "new load.Café bus1=école kv=12.47\n~kw=900 kvar=300 ! 20 °C\n\x1a", "chargé.dss", encoding)
    write(folder, "SRC, 1, 2\nÉcole, 3, 4", "XY.csv", encoding)
    text = HEAD + 'Redirect "sub dir\\lines.dss"\n' + BASES + "buscoords xy.CSV"
    feeder = Feeder(write(folder, text, encoding=encoding))
    assert is_simple(feeder)
    assert LoadedFeeder(feeder, ["CAFÉ", "École.1"]).branch_lines() == [(1, 2, 3, 4)]


@pytest.mark.parametrize(
    "definition",
    [
        "mult=(file=DATA\\Shape.CSV)",
        "mult=[file='data\\shape.csv', column=1]",
        "csvfile=Data/SHAPE.csv",
        "csv=data\\shape.csv",
        "stddev=1 data\\shape.csv",
        "mult=(dblfile=data\\SHAPE.dbl)",
        "dblfile=data\\SHAPE.dbl memorymapping=yes",
    ],
)
def test_data_files_are_found_however_they_are_named(tmp_path, definition):
    write(tmp_path, "900\r\n450\r\n", "data/shape.csv", "utf-16")
    np.array([900.0, 450.0]).tofile(tmp_path / "data/shape.dbl")
    # A shape of actual values sets the load to its peak.
    text = f"new loadshape.s npts=2 interval=1 {definition} useactual=yes\nedit load.shop kw=1 yearly=s"
    assert Feeder(write(tmp_path, SIMPLE + text)).loads[0].p_kw == 900


def test_the_rest_of_the_language_is_read_as_opendss_reads_it(tmp_path):
    write(tmp_path, "", "parts/empty.dss")
    write(tmp_path, "New object=Load.shop 3 a 12.47 1 // positional\n", "parts/load.dss")
    text = (
        f"{HEAD}/* a block\nnew load.no bus1=a\n*/\n{LINE}var @kw=450, @file=load\ncomp parts/empty.dss\n"
        "redir @file.dss\nLoad.shop.kw = (@kw 2 *)\nselect line.feed\nset object=load.shop\nm kvar=300\n"
    )
    assert is_simple(Feeder(write(tmp_path, text + BASES)))


def test_a_full_path_from_another_machine_is_looked_for_beside_the_model(tmp_path):
    write(tmp_path, LOAD, "parts/loads.dss")
    text = HEAD + LINE + 'set datapath="C:\\Work"\nredirect "C:\\Work\\Parts\\Loads.dss"\n' + BASES
    feeder = Feeder(write(tmp_path, text))
    assert is_simple(feeder)
    assert "is not on this machine" in feeder.base_case.warnings[0]


def test_a_second_definition_edits_the_first(tmp_path):
    feeder = Feeder(write(tmp_path, HEAD + LINE + LOAD.replace("900", "1") + LOAD + BASES))
    assert is_simple(feeder)
    assert "line 4" in feeder.base_case.warnings[0]


def test_a_model_writes_nothing_and_runs_nothing(tmp_path, monkeypatch):
    temporary, elsewhere = tmp_path / "données temporaires", tmp_path / "elsewhere"
    temporary.mkdir()
    elsewhere.mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(temporary))
    monkeypatch.chdir(elsewhere)
    text = f"""
        new energymeter.m line.feed
        new loadshape.read npts=1 mult=(file=shape.csv)
        new monitor.m line.feed
        new loadshape.../shape npts=2 mult=[1 2] action=dblsave
        ~ act=s
        new generator.g bus1=a kv=12.47 kw=0 debugtrace=yes userm="{elsewhere}/model.dll"
        set datapath="{elsewhere}" demandinterval=yes diverbose=yes tracecontrol=yes recorder=yes querylog=yes
        set editor="{sys.executable}" casename=../case
        solve mode=daily
        edit energymeter.m action=zonedump
        doscmd echo ran > "{elsewhere}/ran"
        var @command=doscmd
        @command echo ran > "{elsewhere}/ran"
        export voltages "{elsewhere}/voltages.csv"
        exp currents
        show voltages
        plot profile
        save circuit dir="{elsewhere}/saved"
        dump
        closedi
        solve mode=harmonics
    """
    master = write(tmp_path / "model", SIMPLE + text)
    write(tmp_path / "model", "1", "shape.csv")
    before = contents(tmp_path)
    feeder = Feeder(master)
    plant, p_kw, q_kvar = whole(feeder)
    assert is_simple(feeder) and plant.settle(p_kw, q_kvar).solved
    assert contents(tmp_path) == before and Path.cwd() == elsewhere
    warnings = "\n".join(feeder.base_case.warnings)
    assert warnings.count("shell command was not run") == 2 and 'model.dll" was not loaded' in warnings


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "no circuit"),
        ("! nothing\nclear", "no circuit"),
        (LOAD, "line 1: .*circuit"),
        (HEAD + LINE, "no loads"),
        (SIMPLE + "disable load.shop", "no loads"),
        (SIMPLE + "open line.feed 1", "no loads that are served"),
        (
            SIMPLE + "edit load.shop kw=90000 vminpu=0 vlowpu=0",
            "no solution: the power flow did not converge",
        ),
        (SIMPLE + "edit vsource.source frequency=50", "no solution: .* 50 Hz .* 60 Hz"),
        (SIMPLE + "edit vsource.source pu=0", "no solution: .* zero"),
        (SIMPLE + "disable vsource.source", "no solution: .* Vsource"),
        (SIMPLE + "set cktmodel=positive", "positive-sequence"),
        (HEAD + "new storagecontroller.c pftarget=0.9", 'line 2: "pftarget" left .* OpenDSS 9'),
        (HEAD + "new line.x lenght=2", 'line 2: "lenght" is not .* "length" meant'),
        (HEAD + "\nredirect gone.dss", 'master.dss, line 3: the file "gone.dss" is missing'),
        (HEAD + "new loadshape.s mult=(file=gone.csv)", 'line 2: the file "gone.csv" is missing'),
        (HEAD + "redirect MASTER.dss", "line 2: .* redirects to itself"),
        (HEAD + "new line.x linecode=gone", "line 2: .*gone"),
        (HEAD + "new line.x colour=red", 'line 2: "colour" is not a property of line'),
        (HEAD + "new load.x kw=many", "line 2: .*many"),
        (HEAD + "new pipe.x", 'line 2: OpenDSS has no class "pipe"'),
        ("id,bus,p_kw", 'line 1: "id" is not an OpenDSS command'),
    ],
)
def test_a_model_that_cannot_be_used_says_why_in_one_line(tmp_path, text, cause):
    with pytest.raises(ModelError, match=cause) as refusal:
        Feeder(write(tmp_path, text))
    assert "master.dss" in str(refusal.value) and "\n" not in str(refusal.value)


def test_a_path_that_is_no_model_is_refused(tmp_path):
    with pytest.raises(ModelError, match=r"no such file.*canadian-4bus"):
        Feeder("canadian")
    with pytest.raises(ModelError, match="not a file"):
        Feeder(tmp_path)


def test_missing_coordinates_only_cost_the_map(tmp_path):
    feeder = Feeder(write(tmp_path, SIMPLE + "buscoords gone.csv"))
    assert "gone.csv" in feeder.base_case.warnings[0]
    assert LoadedFeeder(feeder, ["a"]).buses[1] == ("a", approx(12.47), 1.0, None, None)


def test_the_digest_follows_every_file_and_not_the_folder(tmp_path):
    def digest(folder, load=LOAD, shape="1"):
        write(tmp_path / folder, load, "load.dss")
        write(tmp_path / folder, shape, "shape.csv")
        text = HEAD + LINE + "redirect load.dss\nnew loadshape.s npts=1 csvfile=shape.csv"
        return Feeder(write(tmp_path / folder, text)).digest

    assert digest("a") == digest("b")
    assert len({digest("a"), digest("c", load=LOAD + "~ kw=1"), digest("d", shape="2")}) == 3


def test_a_plant_is_built_from_the_model_as_it_was_read(tmp_path):
    master = write(tmp_path, SIMPLE)
    feeder = Feeder(master)
    master.unlink()
    assert LoadedFeeder(feeder, ["shop"]).settle([900], [300]).v_min_pu == approx(
        two_bus_pu(900, 300), abs=1e-6
    )


def test_fifty_hertz_does_not_pass_to_the_next_model(tmp_path):
    bank = (
        "new capacitor.c bus1=a cuf=10 kv=12.47\nedit load.shop kw=0 kvar=0\nedit line.feed r1=0 x1=0.001\n"
    )
    for first, hertz in (("set defaultbasefrequency=50\n", 50), ("", 60)):
        kvar = Feeder(write(tmp_path, first + SIMPLE + bank)).base_case.source_kvar
        assert kvar == approx(-2 * np.pi * hertz * 10e-6 * 12470**2 / 1000, rel=1e-4)


def test_opendss_is_loaded_only_when_needed():
    code = (
        "import sys, dss_models, dss_models.errors; assert not {'dss_python_backend', 'pandas'} & set(sys.modules);"
        "dss_models.LoadedFeeder(dss_models.Feeder('rbts-bus4'), ['b2']); assert 'opendssdirect' in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True, timeout=120)


def test_the_command_shows_the_base_case_and_its_warnings():
    result = hil_rig("feeder", public_path("ieee13"), "--json")
    case = json.loads(result.stdout)
    assert (result.returncode, case["loads"], case["nodes"], len(case["voltages_pu"])) == (0, 15, 41, 41)
    assert "transformer.xfm1" in case["warnings"][0] and case["warnings"][0] in result.stderr
    assert "60.3 kW" in hil_rig("feeder", "canadian-4bus").stdout


def test_the_command_refuses_with_status_2():
    result = hil_rig("feeder", public_path("missing_file"), "--json")
    assert (result.returncode, result.stdout, result.stderr.count("\n")) == (2, "", 1)
    assert 'IEEE13Nodeckt_daily.dss, line 110: the file "loadshape.dss" is missing' in result.stderr


def test_what_would_crash_the_engine_does_not(tmp_path):
    result = hil_rig("feeder", write(tmp_path, SIMPLE + "new energymeter.m line.feed\nreduce\nnew load.lost"))
    assert result.returncode == 0 and '"lost": no source feeds' in result.stderr


@pytest.mark.parametrize(
    ("text", "mode"),
    [("", ""), ("set mode=Y", "yearly"), ("solve mode=dutycycle", "duty"), ("set mode=daily\nset mode=snap", "daily"),
     ("set mode=direct", "")],
)  # fmt: skip
def test_the_mode_that_was_asked_for_is_kept(tmp_path, text, mode):
    assert Feeder(write(tmp_path, SIMPLE + text)).script.mode == mode
