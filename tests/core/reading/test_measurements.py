"""Histories from CSV files, as spreadsheets and people write them."""

import contextlib
import json

import numpy as np
import pytest

from sddecore import InputError, Model, solve

CLEAN = "t,x,y\n-1,1.5,-2\n-0.5,0.25,1250\n0,3,4\n"
BARE = CLEAN.partition("\n")[2]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
EXPECTED = {"time": [-1, -0.5, 0], "values": [[1.5, -2], [0.25, 1250], [3, 4]]}


@pytest.fixture
def read(tmp_path):
    def model(content, state=("x", "y"), history="past.csv"):
        data = content if isinstance(content, bytes) else content.encode()
        (tmp_path / "past.csv").write_bytes(data)
        drift = {"f": [f"{name}(t - 1)" for name in state]}
        table = {"state": state, "end_time": 1, "history": history, "drift": drift}
        return Model.from_dict(table, folder=tmp_path)

    return model


FORMS = {
    "clean": CLEAN,
    "no header": BARE,
    "other order and case": "Y,Time,X\n-2,-1,1.5\n1250,-0.5,0.25\n4,0,3",
    "units in the header": CLEAN.replace("t,x,y", "time (s),x(t),y [mV]"),
    "a row of units": CLEAN.replace("y\n", "y\ns,m,kg\n"),
    "unnamed time": CLEAN.replace("t,", ","),
    "time in another language": CLEAN.replace("t,", "Zeit,"),
    "an index and notes": ',t,y,note,x\n0,-1,-2,a b,1.5\n1,-0.5,1250,,0.25\n2,0,4,"c, d",3\n',
    "a header in a comment": "# t y x\n-1 -2 1.5\n-0.5  1250\t0.25\n  0 4 3\n",
    "comments": "# from the lab, in May\n" + BARE.replace("0,3", "# -0.25,9,9\n0,3"),
    "decimal commas": EUROPEAN,
    "decimal commas and no header": EUROPEAN.partition("\n")[2],
    "decimal commas and tabs": EUROPEAN.replace(";", "\t"),
    "decimal commas and spaces": EUROPEAN.replace(";", " "),
    "decimal commas in quotes": 't,x,y\n-1,"1,5",-2\n"-0,5","0,25",1250\n0,3,4\n',
    "semicolons and points": CLEAN.replace(",", ";"),
    "padding": CLEAN.replace(",", " ,\t"),
    "quotes": "\n".join('"' + line.replace(",", '","') + '"' for line in CLEAN.split()),
    "a title": "Measurements of x, y; 2024\n\n" + CLEAN,
    "a title with a number": "Run,3,\n" + CLEAN,
    "a title and no header": "Measurements\n" + BARE,
    "blank lines": "\n\n" + CLEAN.replace("\n", "\n\n,,\n  \n"),
    "a declared separator": "sep=|\n" + CLEAN.replace(",", "|"),
    "empty columns": "".join(f",{line},,\n" for line in BARE.split()),
    "descending": "\n".join(BARE.split()[::-1]),
    "typeset minus": CLEAN.replace("-", "−"),
    "full-width digits": CLEAN.replace("-1,", "\uff0d\uff11,"),
    "exponents": EUROPEAN.replace("1250", "+1,25E+03"),
    "grouped by points": EUROPEAN.replace("1250", "1.250,00"),
    "grouped by commas": CLEAN.replace("1250", '"1,250.0"'),
    "grouped by spaces": EUROPEAN.replace("1250", "1\u202f250"),
    "three decimals": EUROPEAN.replace("1,5", "1,500"),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "BOM and CRLF": CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 with no mark": CLEAN.encode("utf-16-le"),
    "code page": ("Température\n" + EUROPEAN.replace("x", "x (°C)")).encode("cp1252"),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_measurements(read, form):
    assert read(FORMS[form]).to_dict()["history"] == EXPECTED


def test_the_history_joins_the_measurements_and_needs_the_file_no_more(read, tmp_path):
    table = json.loads(json.dumps(read(CLEAN, history={"csv": "past.csv"}).to_dict()))
    (tmp_path / "past.csv").unlink()
    paths = solve(Model.from_dict(table), "em", step=0.25, trials=1)
    assert paths.state[0, :, 0] == pytest.approx(np.cumsum([12, 1.5, 0.875, 0.25, 1.625]) / 4)


@pytest.mark.parametrize(
    ("state", "header", "values"),
    [
        (["S", "s"], "t,s,S", [-2, 1.5]),
        (["T", "x"], "t,x,T", [-2, 1.5]),
        (["θ", "x1"], "t,x_1,theta", [-2, 1.5]),
        (["time", "x"], "t,x,time", [-2, 1.5]),
        (["y"], "t,x,y", [-2]),
    ],
)
def test_names_that_look_alike_find_their_own_columns(read, state, header, values):
    assert read(f"{header}\n{BARE}", state).to_dict()["history"]["values"][0] == values


def test_the_only_state_takes_the_only_column_of_values(read):
    for text in ("price,time\n5,-1\n6,0\n", "day,price\n-1,5\n0,6\n"):
        assert read(text, ["S"]).to_dict()["history"] == {"time": [-1, 0], "values": [[5], [6]]}


@pytest.mark.parametrize(
    ("cell", "mark", "value"),
    [("1,234", ",", 1.234), ("1,234", ".", 1234), ("1.234", ",", 1234), ("1.234", ".", 1.234)],
)
def test_a_doubtful_number_needs_its_decimal_mark_stated(read, cell, mark, value):
    text = f"t;x\n-1;{cell}\n0;2\n"
    with pytest.raises(InputError, match=rf"line 2: '{cell}' could be 1.234 or 1234.*decimal ="):
        read(text, ["x"])
    model = read(text, ["x"], {"csv": "past.csv", "decimal": mark})
    assert model.to_dict()["history"]["values"] == [[value], [2]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("1250", '"1,250"'), "line 3: '1,250' could be"),
        (EUROPEAN.replace("1250", "1.250"), "line 3: '1.250' could be"),
        (EUROPEAN.replace("0,25", "0.25"), "line 3: '0.25' has a decimal point, but '1,5' on line"),
        (CLEAN.replace(".", ","), "line 2: '-1,1,5,-2' has 4 columns, not 3.*semicolons"),
        (BARE.replace("\n", ",7\n"), "line 1: .* has 4 columns, not 3"),
        (CLEAN.replace("0.25", ""), "line 3: a value is missing"),
        (CLEAN.replace(",4", ""), "line 4: a value is missing"),
        (CLEAN.replace("0.25", "NaN"), "line 3: 'NaN' is not a finite number"),
        (CLEAN.replace("0.25", "1e999"), "line 3: '1e999' is not a finite number"),
        (CLEAN.replace("1.5,-2", "#N/A,#N/A"), "line 2: '#N/A' is not a finite number"),
        (CLEAN.replace("-0.5", "#N/A"), "line 3: '#N/A' is not a finite number"),
        (BARE.replace("-0.5", "#DIV/0!"), "line 2: '#DIV/0!' is not a finite number"),
        (BARE.replace("-0.5", "####"), "line 2: '####' is not a finite number"),
        (CLEAN.replace("t,x,y", "x,y,z"), "has no column t"),
        ("-2,l.5,oops\n" + BARE, "line 1: 'l.5' is not a finite number"),
        (CLEAN + "Total,4.75,1252\n", "line 5: 'Total' is not a finite number"),
        (CLEAN.replace("-0.5", "-1"), "line 3: the time -1 appears twice"),
        (CLEAN + "-0.75,1,1\n", "line 5: the time -0.75 is out of order"),
        (CLEAN.replace("y", "z"), "line 1: .* has no column y"),
        (CLEAN.replace("x,y", "a,b"), "has no column x"),
        (CLEAN.replace("t,x,y", "t,x,y,x"), "which column is x"),
        (CLEAN.replace("-1,", "-0.9,"), "run from t = -0.9 to 0. They must cover -1 to 0"),
        (CLEAN.replace("\n0,", "\n-0.1,"), "must cover -1 to 0"),
        (CLEAN.replace("-2", "–2").encode("cp1252"), "line 2: .* Save the file as UTF-8"),
        ("t,x,y\n", "no numbers"),
        ("", "no numbers"),
        (b"PK\x03\x04\x14\0\0\0", "not a text file"),
        ("1," * 3_000_000, "more than 1,000,000 numbers"),
        ("0,1,2\n" * 400_000, "more than 1,000,000 numbers"),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_a_bad_file_is_refused_with_its_line(read, content, message):
    with pytest.raises(InputError, match=message) as refused:
        read(content)
    assert str(refused.value).startswith("model.history = 'past.csv': ")


@pytest.mark.parametrize(
    ("history", "message"),
    [
        ("absent.csv", "there is no file .*absent.csv"),
        ({"csv": "."}, "there is no file"),
        ({"csv": 3}, "name of a file"),
        ({"cvs": "past.csv"}, "Did you mean 'csv'"),
        ({"csv": "past.csv", "time": [0]}, "history.time .*unknown key"),
        ({"csv": "past.csv", "decimal": "comma"}, "decimal mark"),
        ({"time": [-1, 0]}, "values is missing"),
        ({"time": [], "values": []}, "at least one time"),
        (EXPECTED | {"values": [[1, 2, 3], [4, 5, 6]]}, "2 rows for 3 times"),
        (EXPECTED | {"values": [[1, 2], [3], [5, 6]]}, r"values\[1\] = \[3\]: expected 2"),
        (EXPECTED | {"values": [[1, 2], [3, np.nan], [5, 6]]}, r"values\[1\] = nan"),
        (EXPECTED | {"values": [[1, 2], [3, True], [5, 6]]}, r"values\[1\] = True"),
        (EXPECTED | {"values": np.ma.masked_equal(np.eye(3, 2), 0)}, r"values\[0\] = None"),
        (EXPECTED | {"time": [-1, "-0.5", 0]}, r"time\[1\] = '-0.5'"),
        (EXPECTED | {"time": [-np.inf, -1, 0]}, r"time\[0\] = -inf"),
        (EXPECTED | {"time": [-1, 0, 0]}, "appears twice"),
        (EXPECTED | {"time": [-1, 0, -0.5]}, "out of order"),
    ],
)
def test_a_bad_history_table_is_refused(read, history, message):
    with pytest.raises(InputError, match=message):
        read(CLEAN, history=history)


def test_measurements_must_reach_time_zero_even_with_no_delay():
    table = {"state": "x", "end_time": 1, "history": {"time": [1, 2], "values": [5, 6]}}
    with pytest.raises(InputError, match="must cover 0 to 0"):
        Model.from_dict(table)


def test_damaged_files_only_ever_raise_our_own_error(read):
    rng, accepted = np.random.default_rng(0), 0
    forms = [x if isinstance(x, bytes) else x.encode() for x in FORMS.values()]
    for _ in range(600):
        content = bytearray(forms[rng.integers(len(forms))])
        for at in rng.integers(len(content), size=rng.integers(1, 4)):
            content[at : at + rng.integers(4)] = bytes([rng.choice(list(b'",;.\t\n #-e0x\xff\0'))])
        with contextlib.suppress(InputError):
            read(bytes(content))
            accepted += 1
    assert 30 < accepted < 400
