"""Files and arrays of parameters' values, for each trial or for each point."""

import numpy as np
import pandas as pd
import pytest

from sddecore import InputError
from sddecore.reading.parameter_tables import read_points, read_trial_values

NAMES = ["tau", "gain"]
TAU, GAIN = [0.5, 1.25, 2], [3, -4, 5.5]


def column(tmp_path, content, **options):
    (tmp_path / "x.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    return read_trial_values({"csv": "x.csv", **options}, "key", "tau", tmp_path, NAMES).tolist()


def points(tmp_path, content):
    (tmp_path / "x.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    return {k: x.tolist() for k, x in read_points("x.csv", tmp_path, NAMES).items()}


@pytest.mark.parametrize(
    "content",
    [
        "tau,gain\n0.5,3\n1.25,-4\n2,5.5\n",
        "\ufeffgain;τ\r\n3;0,5\r\n\u22124;1,25\r\n5,5;2\r\n;\r\n",
        "tau\tgain\n0.5\t3\n1.25\t-4\n2\t5.5".encode("utf-16"),
        ",tau,gain\n7,0.5,3\n2,1.25,-4\n9,2,5.5\n",  # pandas, after a selection
        '"tau" "gain"\n"1" 0.5 3\n"2" 1.25 -4\n"3" 2 5.5\n',  # R
        "# tau gain\n5.0e-01 3.0e+00\n1.25e+00 -4.0e+00\n2.0e+00 5.5e+00\n",  # numpy
        "A design\n\nname,Tau [s],gain\n,s,V\nlow,0.5,3\n# a remark\nmid,1.25,-4\nhigh,2,5.5\n",
    ],
)
def test_tables_as_programs_write_them(content, tmp_path):
    assert points(tmp_path, content) == {"tau": TAU, "gain": GAIN}
    assert column(tmp_path, content) == TAU


@pytest.mark.parametrize(
    "content",
    [
        "0.5\n1.25\n2\n",
        "0.5,1.25,2\n",
        "tau\n0,5\n1,25\n2\n",
        "x\n0.5\n# a remark\n1.25\n2\n\n",
        "0.5\n\n1.25\n\n2\n",
        ",0\n0,0.5\n1,1.25\n2,2.0\n",
        "trial,draw\n1,0.5\n2,1.25\n3,2\n",
    ],
)
def test_a_single_column(content, tmp_path):
    assert column(tmp_path, content) == TAU


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("tau\n0.5\n\n2\n3\n", "line 3: a value is missing"),
        ("tau\n\n0.5\n2\n3\n", "line 2: a value is missing"),
        ('tau\n0.5\n""\n2\n3\n', "line 3: a value is missing"),
        ("tau\n#DIV/0!\n0.5\n1\n", "line 2.*not a finite number"),
        ("tau,gain\n1,2\n#N/A,#N/A\n", "line 3.*not a finite number"),
        ("tau\n0.5\nnan\n", "line 3.*not a finite number"),
        ("tau\nlost\n0.5\n1\n", "line 2.*'lost' is not a finite number"),
        ("0.5x\n1\n2\n", "line 1.*not a finite number"),
        ("tau,gain\n0.5,1\n,2\n", "line 3, column 1: a value is missing"),
        ("gain\n1\n2\n", "Head one column tau"),
        ("0,5\n1,25\n", "Head one column tau"),
        ("tau,tau\n1,2\n", "Head one column tau"),
        ("0\n0.5\n1.25\n", "heading that pandas gives"),
        ("tau\n", "no numbers"),
        ("", "no numbers"),
    ],
)
def test_a_doubtful_column_is_refused(content, message, tmp_path):
    with pytest.raises(InputError, match=f"key = .*{message}"):
        column(tmp_path, content)


def test_a_stated_decimal_comma_and_an_array_file(tmp_path):
    assert column(tmp_path, "0,5\n1,25\n2\n", decimal=",") == TAU
    np.save(tmp_path / "x.npy", TAU)
    assert read_trial_values("x.npy", "key", "tau", tmp_path, NAMES).tolist() == TAU


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("tau,gian\n1,2\n", "column 2: 'gian' is not an entry.*Did you mean 'gain'"),
        ("1,2\n3,4\n", "no header"),
        ("tau,τ\n1,2\n", "heads two columns"),
        ("tau,gain\n1,2\n3\n", "line 3, column 2: a value is missing"),
        ("tau,gain\n1,2\n3,4,5\n", "line 3.*has 3 columns"),
        ("tau,gain\n1,#N/A\n3,4\n", "line 2, column 2"),
    ],
)
def test_a_doubtful_table_of_points_is_refused(content, message, tmp_path):
    with pytest.raises(InputError, match=f"points = 'x.csv'.*{message}"):
        points(tmp_path, content)


def test_points_in_place(tmp_path):
    table = {"tau": TAU, "gain": GAIN}
    for given in (table, pd.DataFrame(table), pd.DataFrame(table).to_records(index=False)):
        assert {k: x.tolist() for k, x in read_points(given, tmp_path, NAMES).items()} == table
    with pytest.raises(InputError, match=r"points\.gain has no value in row 1.*points\.tau is 3"):
        read_points({"tau": TAU, "gain": [1]}, tmp_path, NAMES)
    with pytest.raises(InputError, match="a table with a list for each parameter"):
        read_points([[1, 2]], tmp_path, NAMES)
