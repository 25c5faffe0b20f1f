import numpy as np
import pytest
from mhi.pscad.utilities.file import OutFile

from hil_rig.errors import InputError
from hil_rig.tables.trace_writers import write_file_read, write_out
from hil_rig.tables.traces import read_trace


def signals(columns, rows=6):
    values = np.random.default_rng(5).uniform(0.9, 1.1, (rows, columns))
    return [f"V{number}" for number in range(1, columns + 1)], np.arange(rows) / 60, values


@pytest.mark.parametrize(("columns", "parts"), [(1, 1), (10, 1), (11, 2), (23, 3)])
def test_the_vendors_reader_gets_the_same_values(tmp_path, columns, parts):
    names, time_s, values = signals(columns)
    values[1:4, 0] = -1e-200, np.nan, np.inf
    names[0] = 'Café "a"\nb'
    paths = write_out(tmp_path / "run.1", names, ["pu"] * columns, time_s, values)
    assert [path.name for path in paths] == ["run.1.inf", *(f"run.1_0{n + 1}.out" for n in range(parts))]
    with OutFile(str(tmp_path / "run.1")) as out:
        assert out.columns() == ["TIME", "Café 'a' b", *names[1:]]
        rows = np.array(list(out)[1:], dtype=float)
    np.testing.assert_array_equal(rows, np.column_stack([time_s, values]))


@pytest.fixture
def run(tmp_path):
    names, time_s, values = signals(23)
    return write_out(tmp_path / "run", names, ["pu"] * 23, time_s, values), values


def test_only_the_parts_with_the_chosen_channels_are_needed(run):
    (inf, first, second, third), values = run
    second.unlink()
    third.rename(third.with_name("RUN_03.OUT"))
    first.write_text(first.read_text().partition("\n")[2].replace("E", "D"), encoding="utf-16")
    trace = read_trace(inf, ["v21", "PGB(10)", "V1"])
    np.testing.assert_allclose(np.transpose(trace.v_pu), values[:, [20, 9, 0]], rtol=1e-14)


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda text: text[:-40], "row 7: fewer than the 4 values"),
        (lambda text: text.rpartition("\n ")[0], "times differ"),
        (lambda text: text.replace("\n", " 1.0\n"), "5 cells under 4 headings"),
        (lambda text: text.replace(text.split()[2], "********"), r'row 2: V21 "\*+" is not a number'),
        (lambda text: "\n", "no samples"),
    ],
)
def test_a_damaged_part_is_refused(run, damage, cause):
    (inf, _, _, third), _ = run
    third.write_text(damage(third.read_text()))
    with pytest.raises(InputError, match=cause):
        read_trace(inf, ["V1", "V21"])


def test_steps_stay_steps_when_file_read_interpolates(tmp_path):
    names, _, values = signals(12, rows=5)
    time_s = np.array([0.5, 1.0, 1.0, 1.00001, 10_000.0])
    paths = write_file_read(tmp_path / "loads.txt", names, time_s, values)
    assert [path.name for path in paths] == ["loads_01.txt", "loads_02.txt"]
    at_s = [0, 0.7, 0.999999, 1.0, 1.000009, 1.00001, 5000, 9999.999999, 10_000]
    held = values[[0, 0, 0, 2, 2, 3, 3, 3, 4]]
    interpolated = []
    for path in paths:
        assert path.read_text().startswith("! time_s, V")
        rows = np.loadtxt(path, comments="!")
        assert rows.shape[1] <= 11 and rows[0, 0] == 0 and (np.diff(rows[:, 0]) > 0).all()
        interpolated += [np.interp(at_s, rows[:, 0], column) for column in rows.T[1:]]
    np.testing.assert_array_equal(np.transpose(interpolated), held)


def test_ten_columns_keep_the_name_given(tmp_path):
    assert write_file_read(tmp_path / "a.txt", *signals(10, rows=1)) == [tmp_path / "a.txt"]


def test_what_pscad_could_not_read_is_not_written(tmp_path):
    with pytest.raises(InputError, match="p has no value at 1 s"):
        write_file_read(tmp_path / "a.txt", ["p"], [0, 1], [[1], [np.nan]])
    with pytest.raises(InputError, match="backwards"):
        write_out(tmp_path / "a", ["p"], ["kW"], [1, 0], [[1], [2]])
    with pytest.raises(InputError, match="cannot be written"):
        write_out(tmp_path / "absent" / "a", ["p"], ["kW"], [0], [[1]])
    assert not list(tmp_path.iterdir())
