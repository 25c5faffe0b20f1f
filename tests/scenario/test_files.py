import pytest

from hil_rig import InputError
from hil_rig.scenario.files import BUNDLED, as_toml, load_scenario
from hil_rig.scenario.settings import SiteLimits

CLEAN = 'name = "café"\ncase = "CM"\ncapacity_kva = 1000\ncategory = "2003"\nalgorithm = "gra-plus"\n'
CLEAN += "seed = 7\ndeadline_ms = 12.5\n"


def load(tmp_path, text, encoding="utf-8", **overrides):
    (tmp_path / "s.toml").write_bytes(text.encode(encoding))
    return load_scenario(tmp_path / "s.toml", **overrides)


@pytest.mark.parametrize("name", BUNDLED)
def test_a_scenario_written_out_reads_back_the_same(name, tmp_path):
    assert load(tmp_path, as_toml(load_scenario(name))) == load_scenario(name)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_another_encoding_case_and_spelling_give_the_clean_files_scenario(tmp_path, encoding):
    saved = 'Name = "café"\r\nCASE = "cm"\r\ncapacity-kVA = "1000"\r\ncategory = 2003\r\nalgorithm = "GRA_Plus"\r\n'
    saved += 'seed\xa0=\xa0"7"\r\ndeadline_ms = " 12.5"\r\n'
    assert load(tmp_path, saved, encoding) == load(tmp_path, CLEAN)


def test_a_windows_path_is_found_from_the_scenarios_folder(tmp_path):
    (tmp_path / "Tables").mkdir()
    (tmp_path / "Tables/homes.csv").touch()
    assert (tmp_path / "Tables/homes.csv").samefile(
        load(tmp_path, r"customers = 'tables\HOMES.csv'").customers
    )


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("capacity = 5", "line 2, capacity: no such setting; did you mean capacity_kva?"),
        ("capacity_kva = -5", "line 2, capacity_kva: expected a number >= 0"),
        ("capacity_kva = nan", "line 2, capacity_kva: expected a number"),
        ('capacity_kva = "lots"', 'line 2, capacity_kva: "lots" is neither kVA nor a percentage'),
        ("deadline_ms = inf", "line 2, deadline_ms: expected a number <="),
        ("customers = 6_000_000", "line 2, customers: expected a whole number <= 5000000"),
        ('case = "XY"', "line 2, case: 'XY' is not one of CR, CM, UR, UM, split"),
        ('algorithm = "best"', 'line 2, algorithm: "best" is unknown (known: gra, gua'),
        ("v_min_pu = 1.2", "line 2, v_min_pu: 1.2 is not below v_max_pu"),
        ("[trip.UV2]\nclearing_s = 5", "line 2, trip: UV2 clearing time cannot be 5 s"),
        ("[trip.UV2]\ntime = 5", "line 3, trip[...].time: no such setting"),
        ('start_time = "25:00"', 'line 2, start_time: "25:00" is not a time of day'),
        (r'feeder = "C:\Models\a.dss"', "single quotes"),
        ("[trip.UV2]\ndeadline_ms = 5", "deadline_ms: it belongs above the first [table]"),
        ("v_min_pu = 0,95", "write a number with a decimal point"),
        ("detect_ms = -1", "line 2, detect_ms: expected a number >= 0"),
        ("[limits]", "line 2, limits: it is empty"),
        ("[limits]\nmin_hz = 61\nmax_hz = 59", "line 3, limits.min_hz: 61 is not below max_hz, 59"),
        ("[limits]\nmin_pu = 1\nmax_pu = 1", "line 3, limits.min_pu: 1 is not below max_pu, 1"),
        ("[limits]\nmin_hz = 0.95", "line 3, limits.min_hz: expected a number >= 20"),
        ("[limits]\nmax_pu = 110", "line 3, limits.max_pu: expected a number <= 2"),
        ("[limits]\nrocof_hz_s = nan", "line 3, limits.rocof_hz_s: expected a number"),
        (
            "[limits]\nv_min_pu = 0.8",
            "line 3, limits.v_min_pu: no such limit: [limits] has min_hz, max_hz, min_pu",
        ),
        ("min_hz = 59", "line 2, min_hz: it belongs under [limits]"),
        ("SEED = 2", "seed is set twice"),
    ],
)
def test_a_wrong_setting_is_one_line_with_its_file_line_and_field(tmp_path, line, message):
    with pytest.raises(InputError) as error:
        load(tmp_path, f"seed = 1\n{line}\n")
    assert str(error.value).startswith(str(tmp_path / "s.toml"))
    assert message in str(error.value)
    assert "\n" not in str(error.value)


def test_detection_and_the_sites_limits_are_written_out_as_they_were_read(tmp_path):
    scenario = load(
        tmp_path, 'detect_ms = 30\nrequire = ["limits", "data"]\n[limits]\nmin_hz = 59\nmax_pu = 1.08\n'
    )
    assert (scenario.detect_ms, scenario.require) == (30, ("data", "limits"))
    assert scenario.limits == SiteLimits(min_hz=59, max_pu=1.08)
    assert load(tmp_path, as_toml(scenario)) == scenario


def test_numbers_in_quotes_are_numbers_in_a_table_too(tmp_path):
    scenario = load(tmp_path, 'detect_ms = "30"\n[limits]\nmin_hz = "58.5"\n[trip.UV1]\nclearing_s = "5"\n')
    assert (scenario.detect_ms, scenario.limits.min_hz, scenario.trip["uv1"].clearing_s) == (30, 58.5, 5)


def test_a_wrong_override_is_not_blamed_on_the_file():
    with pytest.raises(InputError, match=r"^loss: expected a number <= 1"):
        load_scenario("demo", loss=5)


def test_an_override_sets_aside_what_it_contradicts():
    assert load_scenario("demo", capacity_kva="60%").events == "constant"
    assert load_scenario("dynamic", iterations=500).duration_s is None
    assert load_scenario("feeder-cr", customers="homes.csv").case is None


def test_an_empty_file_is_not_taken_for_the_defaults(tmp_path):
    with pytest.raises(InputError, match=r"s\.toml: the file is empty"):
        load(tmp_path, "\n")


@pytest.mark.parametrize(
    "pair",
    [{"algorithm": "gua", "controller": "tcp://127.0.0.1:1"}, {"capacity_kva": 5, "capacity_profile": "a"}],
)
def test_two_options_of_which_one_would_be_ignored_are_refused(pair):
    with pytest.raises(InputError, match="give one of the two"):
        load_scenario(**pair)


def test_an_algorithm_given_as_an_option_replaces_the_files_outside_controller(tmp_path):
    assert load(tmp_path, 'controller = "tcp://127.0.0.1:1"', algorithm="gua").controller is None


def test_requiring_one_more_check_keeps_those_that_the_file_requires(table):
    scenario = load_scenario(table('require = ["frequency"]\n', "s.toml"), require=["rating"])
    assert scenario.require == ("frequency", "rating")
