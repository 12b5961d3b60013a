"""Matrices, edge lists and values for each node, as people save them."""

import contextlib
import io

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr

from sddecore import AccuracyWarning, InputError, Model

NAMES = ["A", "Area 2", "B", "Zürich"]
W = np.array([[0, 0.5, 0, 2], [1.25, 0, 0, 0], [0, -3, 0.75, 0], [4, 0, 1, 0]])
L = np.array([[0, 1.5, 9, 2.5], [3.5, 0, 9, 9], [9, 4.5, 0, 9], [6, 9, 7.5, 0]])
V = np.array([0.5, -1.5, 2, 1250])
TARGET, SOURCE = np.nonzero(W)
EDGES = pd.DataFrame({"source": SOURCE, "target": TARGET, "weight": W[W != 0], "length": L[W != 0]})
NAMED = EDGES.assign(source=np.take(NAMES, SOURCE), target=np.take(NAMES, TARGET))
FROM_ONE = EDGES.assign(source=SOURCE + 1, target=TARGET + 1)
FRAME, SERIES = pd.DataFrame(W, NAMES, NAMES), pd.Series(V, NAMES, name="w")
SHUFFLED = [NAMES[i] for i in (2, 0, 3, 1)]
BARE, LABELLED = pd.DataFrame(W).to_csv(index=False, header=False), FRAME.to_csv()


def saved(array, **options):
    np.savetxt(text := io.StringIO(), array, **options)
    return text.getvalue()


def npy(array):
    np.save(file := io.BytesIO(), array)
    return file.getvalue()


@pytest.fixture
def read(tmp_path):
    """The table of a model whose text and bytes were files."""

    def given(name, content):
        if isinstance(content, dict) and "csv" in content:
            return content | {"csv": given(name, content["csv"])}
        if not isinstance(content, str | bytes):
            return content
        data = content.encode() if isinstance(content, str) else content
        name += ".npy" if data.startswith(b"\x93") else ".csv"
        (tmp_path / name).write_bytes(data)
        return name

    def table(nodes=4, w=None, **coupling):
        coupling = {key: given(key, x) for key, x in (coupling or {"weights": W}).items()}
        model = {"state": "x", "end_time": 1, "history": 0, "nodes": nodes}
        model["coupling"] = {"net": coupling | {"term": "source.x"}}
        model["parameters"] = {} if w is None else {"w": {"nodes": given("w", w)}}
        return Model.from_dict(model, folder=tmp_path).to_dict()

    return table


def assert_edges(table, columns=("source", "target", "weight", "length")):
    found = table["coupling"]["net"]["edges"]
    assert found.keys() == {*columns, "numbered_from"}
    for column in columns:
        np.testing.assert_array_equal(found[column], EDGES[column])


BARE_MATRICES = {
    "commas": BARE,
    "np.savetxt": saved(W, header="weights of the network"),
    "aligned": saved(W, fmt="%8.2f"),
    "tabs": BARE.replace(",", "\t"),
    "semicolons and decimal commas": BARE.replace(",", ";").replace(".", ","),
    "spaces and decimal commas": BARE.replace(",", " ").replace(".", ","),
    "a comma after each": BARE.replace("\n", ",\n"),
    "a title, and blank lines": "Weights\n\n" + BARE.replace("\n", "\n\n,,,\n"),
    "a title with a number": "Subject,12\n" + BARE,
    "an empty first column": "".join(f",{line}\n" for line in BARE.split()),
    "numbered by pandas": pd.DataFrame(W).to_csv(),
    "numbered columns": pd.DataFrame(W).to_csv(index=False),
    "numbered rows": pd.DataFrame(W).to_csv(header=False),
    "numbered from 1": pd.DataFrame(W, range(1, 5), range(1, 5)).to_csv(index_label="id"),
    "columns numbered out of order": pd.DataFrame(W).iloc[:, [1, 0, 3, 2]].to_csv(),
    "printed by pandas": pd.DataFrame(W).to_string(),
    "UTF-16": BARE.encode("utf-16"),
    "npy": npy(np.asfortranarray(W, np.float32)),
    "rows": W.tolist(),
    "an array": W,
    "sparse": scipy.sparse.csc_array(W),
    "sparse, with repeats": scipy.sparse.coo_matrix(
        (np.tile(W[W != 0] / 2, 2), (np.tile(TARGET, 2), np.tile(SOURCE, 2)))
    ),
}
LABELLED_MATRICES = {
    "both": LABELLED,
    "a named corner": FRAME.to_csv(index_label="to/from"),
    "no corner, as in R": FRAME.to_csv(index_label=False, sep=" "),
    "columns only": FRAME.to_csv(index=False),
    "rows only": FRAME.to_csv(header=False),
    "numbered rows": FRAME.reset_index(drop=True).to_csv(),
    "columns in another order": FRAME[SHUFFLED].to_csv(),
    "in a comment": saved(W, delimiter=",", header=",".join(NAMES)),
    "European": ("Gewichte\n" + FRAME.to_csv(sep=";", decimal=",")).encode("utf-8-sig"),
    "quoted": FRAME.to_csv(quoting=1, lineterminator="\r\n"),
    "a DataFrame": FRAME[SHUFFLED],
}


@pytest.mark.parametrize(
    ("content", "nodes"),
    [pytest.param(x, 4, id=name) for name, x in BARE_MATRICES.items()]
    + [pytest.param(x, NAMES, id=f"labels: {name}") for name, x in LABELLED_MATRICES.items()],
)
def test_every_form_of_a_matrix_gives_the_same_edges(read, content, nodes):
    table = read(weights=content, lengths=L)
    assert_edges(table)
    assert table["nodes"] == nodes


EDGE_LISTS = {
    "from 0": (EDGES.to_csv(index=False), 4),
    "from 1": (FROM_ONE.to_csv(index=False), 4),
    "an index": (EDGES.to_csv(), 4),
    "shuffled": (EDGES.iloc[::-1, ::-1].to_csv(index=False), 4),
    "no header": (FROM_ONE.to_csv(index=False, header=False, sep=" "), 4),
    "np.savetxt": (saved(EDGES, header="source target weight length"), 4),
    "a zero weight": (EDGES.to_csv(index=False) + "2,0,0,1\n", 4),
    "npy": (npy(EDGES.to_numpy()), 4),
    "rows": (FROM_ONE.to_numpy().tolist(), 4),
    "columns": (EDGES.to_dict("list"), 4),
    "by name": (NAMED[::-1].to_csv(index=False), NAMES),
    "by name, with no header": (NAMED.to_csv(index=False, header=False, sep="\t"), NAMES),
    "by name, European": (NAMED.to_csv(index=False, sep=";", decimal=","), NAMES),
    "other headings": (
        NAMED.assign(a="x").to_csv(
            index=False, header=["From", "To", "Weight", "length (mm)", "a"]
        ),
        NAMES,
    ),
    "numbers as names": (
        EDGES.assign(source=SOURCE * 7 + 90, target=TARGET * 7 + 90).to_csv(index=False),
        ["90", "97", "104", "111"],
    ),
    "a DataFrame": (NAMED, NAMES),
}


@pytest.mark.parametrize("form", EDGE_LISTS)
def test_every_form_of_an_edge_list_gives_the_same_edges(read, form):
    content, nodes = EDGE_LISTS[form]
    table = read(edges=content)
    assert_edges(table)
    assert table["nodes"] == nodes


@pytest.mark.parametrize("header", [",0,1", "id,0,1", '"","V1","V2"'])
def test_a_corner_shows_that_even_a_tiny_matrix_has_numbered_rows(read, header):
    edges = read(2, weights=f"{header}\n0,0,5\n1,6,0\n")["coupling"]["net"]["edges"]
    assert (edges["source"], edges["weight"]) == ([1, 0], [5, 6])


def test_a_label_that_ends_in_a_number_is_not_part_of_its_value(read):
    table = read(w="".join(f"Area {i},{i + 5}\n" for i in range(4)))
    assert (table["nodes"][1], table["parameters"]["w"]["nodes"]) == ("Area 1", [5, 6, 7, 8])


def test_edges_without_weights_weigh_one(read):
    edges = read(edges="A B\nB C\n", nodes=3)["coupling"]["net"]["edges"]
    np.testing.assert_equal(
        edges, {"source": [0, 1], "target": [1, 2], "weight": [1, 1], "numbered_from": 0}
    )


def test_numbering_that_could_start_from_either_must_be_stated(read):
    with pytest.raises(InputError, match=r"edges.csv.*from 0 or from 1.*numbered_from = 0"):
        read(edges="1,2\n3,1\n")
    for first in (0, 1):
        edges = read(edges={"csv": "1,2\n3,1\n", "numbered_from": first})["coupling"]["net"][
            "edges"
        ]
        assert edges["source"] == [3 - first, 1 - first]


VALUES = {
    "a column": saved(V),
    "a heading": SERIES.to_csv(index=False),
    "a comma after each": "w,\n0.5,\n-1.5,\n2,\n1250,\n",
    "remarks": SERIES.to_frame().assign(note="checked").to_csv(index=False),
    "a row": saved([V], delimiter=","),
    "a row with spaces": saved([V], fmt="%g"),
    "decimal commas": "0,5\n-1,5\n2\n1250\n",
    "decimal commas and a heading": SERIES.to_csv(index=False, sep=";", decimal=","),
    "numbered": pd.Series(V).to_csv(),
    "numbered from 1, out of order": "node,omega\n2,-1.5\n1,0.5\n4,1250\n3,2\n",
    "labelled": SERIES[SHUFFLED].to_csv(),
    "labelled, with no header": SERIES[SHUFFLED].to_csv(header=False, sep=";", decimal=","),
    "labelled by pandas": SERIES[SHUFFLED].rename(None).to_csv(),
    "a labelled row": SERIES[SHUFFLED].to_frame().T.to_csv(index=False),
    "one column of several": SERIES[SHUFFLED].to_frame().assign(a=7).iloc[:, ::-1].to_csv(),
    "a title": "Frequencies, 2024\n\n" + SERIES[SHUFFLED].to_csv(index_label="region"),
    "npy": npy(V),
    "a list": V.tolist(),
    "a Series": SERIES[SHUFFLED],
}


@pytest.mark.parametrize("form", VALUES)
def test_every_form_of_values_for_each_node_gives_the_same(read, form):
    table = read(weights=LABELLED, w=VALUES[form])
    np.testing.assert_array_equal(table["parameters"]["w"]["nodes"], V)


def test_labels_put_each_file_in_the_nodes_order(read):
    lengths = pd.DataFrame(L, NAMES, NAMES).loc[SHUFFLED, SHUFFLED]
    assert_edges(read(weights=LABELLED, lengths=lengths.to_csv()))
    assert_edges(read(NAMES, weights=FRAME.loc[SHUFFLED].to_csv(), lengths=lengths))
    table = read(edges=NAMED, w=SERIES[::-1])
    assert table["nodes"] == NAMES[::-1]
    assert table["coupling"]["net"]["edges"]["weight"] == W[W != 0][::-1].tolist()


EDGE_TEXT = EDGES.to_csv(index=False)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"weights": saved(W[:3])}, "weights.csv.*not square: it has 3 rows and 4 columns"),
        ({"weights": "0,1,2\n1,0,3\n", "nodes": 2}, "not square: it has 2 rows and 3 columns"),
        ({"weights": FRAME[:3].to_csv()}, "not square: it has 3 rows and 4 columns"),
        ({"weights": EDGE_TEXT}, "goes under the key edges"),
        ({"weights": scipy.sparse.eye(4, 5)}, "not square"),
        ({"weights": BARE, "nodes": 5}, "weights.csv.*for 4 nodes, but model.nodes gives 5"),
        ({"weights": W, "lengths": saved(L[:3, :3])}, "lengths.csv.*for 3 nodes"),
        ({"weights": BARE.replace("-3.0", "NaN")}, "csv': line 3, column 2: 'NaN' is not a finite"),
        ({"weights": BARE.replace("0.0", "nan", 1)}, "line 1, column 1: 'nan' is not a finite"),
        ({"weights": BARE.replace("1.25", "l.25")}, "line 2, column 1: 'l.25' is not a finite"),
        ({"weights": BARE.replace(",2.0", "")}, "line 1, column 4: a value is missing"),
        ({"weights": LABELLED.replace("0.75", "")}, "line 4, column 4: a value is missing"),
        ({"weights": BARE.replace("0.75", "0,75")}, "line 3: .* has 5 columns, not 4"),
        ({"weights": np.where(W == 4, np.nan, W)}, r"weights: entry \[3, 0\]: nan is not"),
        ({"weights": np.ma.masked_equal(W, 4)}, r"entry \[3, 0\]: nan is not"),
        ({"weights": scipy.sparse.csr_array(np.where(W == 4, np.inf, W))}, r"\[3, 0\]: inf"),
        ({"weights": W * 1j}, "complex128"),
        ({"weights": [[0, "1"], [1, 0]]}, r"entry \[0, 1\]: '1' is not"),
        ({"weights": [[0, 1], [1]]}, "rows differ in length"),
        ({"weights": npy(W)[:-8]}, "weights.npy.*not a whole .npy file"),
        ({"weights": ""}, "no numbers"),
        ({"weights": W, "lengths": BARE}, "lengths.csv': line 3, column 2: the length -3 is neg"),
        ({"weights": W, "lengths": scipy.sparse.csr_array(W)}, r"\[2, 1\]: the length -3"),
        ({"weights": LABELLED.replace("B", "C", 1)}, "labels disagree: column 3 .* is 'C'"),
        ({"weights": LABELLED.replace("B", "A")}, "line 4: the label 'A' is also at line 2"),
        ({"weights": LABELLED.encode("cp1252")}, "line 5: .*Save the file as UTF-8"),
        (
            {"weights": LABELLED, "lengths": abs(FRAME).to_csv().replace("B", "b")},
            "lengths.csv.*label 'b' is not among those of .*weights.csv.*Did you mean 'B'",
        ),
        ({"weights": LABELLED, "lengths": L, "nodes": SHUFFLED}, "lengths: this has no labels"),
        ({"weights": W, "edges": EDGE_TEXT}, "either weights"),
        ({"lengths": L}, "either weights"),
        ({"edges": EDGE_TEXT + "4,1,1,1\n"}, "edges.csv': line 9: .* no edge from 4 to 1"),
        ({"edges": EDGE_TEXT + "-1,1,1,1\n"}, "line 9: .* no edge from -1 to 1"),
        ({"edges": EDGE_TEXT + "1.5,1,1,1\n"}, "line 9: .* no edge from 1.5 to 1"),
        ({"edges": EDGE_TEXT + "1,0,7,1.5\n"}, "line 9: this edge is also at line 2"),
        ({"edges": EDGE_TEXT + ",1,1,1\n"}, "line 9: a node's label is missing"),
        ({"edges": EDGE_TEXT.replace("4.5", "-4.5")}, "line 5: the length -4.5 is negative"),
        ({"edges": EDGE_TEXT.replace("-3.0", "NaN")}, "line 5, column 3: 'NaN'"),
        ({"edges": EDGE_TEXT.replace("weight", "strength")}, "numbers under 'strength'"),
        ({"edges": EDGE_TEXT.replace("length", "delay")}, "no length, but numbers under 'delay'"),
        ({"edges": EDGE_TEXT.replace("source", "i")}, "line 1: .* Name the columns source"),
        ({"edges": NAMED.assign(Type="Undirected").to_csv()}, "each edge runs one way"),
        ({"edges": NAMED.to_csv(), "nodes": 5}, "join 4 nodes by name .* gives 5"),
        ({"edges": NAMED.to_csv(), "nodes": [*NAMES[:3], "Z"]}, "line 3: the label 'Zürich'"),
        ({"edges": NAMED.to_csv(), "w": V}, "w.nodes: this has no labels, and .*edges.csv"),
        ({"edges": {"source": [0, 1], "target": [1]}}, "one entry for each edge"),
        ({"w": saved(V[:3])}, "w.csv.*for 3 nodes"),
        ({"w": "1\n2\nnan\n4\n"}, "w.csv': line 3, column 1: 'nan'"),
        ({"w": pd.Series(V).to_csv(index=False)}, "If the 0 on line 1 is a heading"),
        ({"w": "0,5\n1,25\n2,5\n3,5\n"}, "could be one number with a decimal comma"),
        ({"w": "a,b\n" + "1.5,2.5\n" * 4}, "which column holds the values"),
        ({"w": W}, "one number for each node"),
        ({"nodes": 0}, "model.nodes = 0"),
        ({"nodes": ["A", "B", "A", "C"]}, r"entry \[2\]: the label 'A' is also at entry \[0\]"),
    ],
    ids=lambda value: value[:40] if isinstance(value, str) else "",
)
def test_bad_data_is_refused_with_its_file_and_place(read, given, message):
    with pytest.raises(InputError, match=message):
        read(**given)


def test_a_file_of_many_blocks_is_read_exactly_and_an_error_far_down_has_its_line(read):
    weights = np.random.default_rng(0).random((150, 150))
    lines = saved(weights, delimiter=";").replace(".", ",").splitlines()
    lines.insert(100, "# a remark")
    edges = read(150, weights="\r\n".join(lines))["coupling"]["net"]["edges"]
    np.testing.assert_array_equal(edges["weight"], weights.ravel())
    lines[140] = lines[140].replace(",", ".", 1)
    with pytest.raises(InputError, match=r"line 141, column 1: .* has a decimal point"):
        read(150, weights="\r\n".join(lines))


def test_a_sparse_matrix_is_never_made_dense(read):
    ring = scipy.sparse.eye_array(300_000, k=1)
    edges = read(300_000, weights=ring, lengths=3 * ring)["coupling"]["net"]["edges"]
    assert (edges["source"] - edges["target"] == 1).all() and (edges["length"] == 3).all()


def test_damaged_files_only_ever_raise_our_own_error(read):
    rng, accepted = np.random.default_rng(0), 0
    forms = [("weights", x) for x in (*BARE_MATRICES.values(), *LABELLED_MATRICES.values())]
    forms += [("edges", x) for x, _ in EDGE_LISTS.values()] + [("w", x) for x in VALUES.values()]
    forms = [(key, x.encode()) for key, x in forms if isinstance(x, str)]
    for _ in range(400):
        key, content = forms[rng.integers(len(forms))]
        content = bytearray(content)
        for at in rng.integers(len(content), size=rng.integers(1, 4)):
            content[at : at + rng.integers(9)] = bytes([rng.choice(list(b'",;.\t\n #-e0x\xff'))])
        with contextlib.suppress(InputError):
            read(**{key: bytes(content)})
            accepted += 1
    assert 10 < accepted < 250


def with_axes(rows, columns, frame=FRAME):
    return frame.rename_axis(index=rows, columns=columns)


@pytest.mark.parametrize(
    ("coupling", "message"),
    [
        (
            {"weights": W, "lengths": np.triu(L)},
            r"from node 0 to node 1 has the length 0.*\(4 such",
        ),
        ({"weights": FRAME, "lengths": scipy.sparse.coo_array(np.tril(L))}, "'Area 2' to node 'A'"),
        ({"weights": with_axes("source", "target")}, "weights.*Transpose it"),
        ({"weights": with_axes(None, "To")}, "Transpose it"),
        ({"weights": with_axes("pre_id", None).to_csv()}, "Transpose it"),
        ({"weights": FRAME.to_csv(index_label="source\\target")}, "Transpose it"),
        ({"weights": xr.DataArray(W, dims=["source", "target"])}, "Transpose it"),
        ({"weights": W, "lengths": with_axes("from", "to", pd.DataFrame(L))}, "lengths.*Transpose"),
    ],
)
def test_a_doubtful_matrix_is_read_as_ever_and_warned_of(read, coupling, message):
    with pytest.warns(AccuracyWarning, match=message):
        edges = read(**coupling)["coupling"]["net"]["edges"]
    for column in ("source", "target", "weight"):
        np.testing.assert_array_equal(edges[column], EDGES[column])


@pytest.mark.parametrize("count", [3, 4])
@pytest.mark.parametrize("written", [lambda x: x, lambda x: x.to_csv(index=False)])
def test_a_square_list_of_edges_under_weights_is_warned_of(read, count, written):
    with pytest.warns(AccuracyWarning, match="under the key edges"):
        read(nodes=count, weights=written(EDGES.iloc[:count, :count]))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "coupling",
    [
        {"weights": with_axes("target", "source")},
        {"weights": FRAME.to_csv(index_label="to/from")},
        {"weights": with_axes("source", "target", FRAME + FRAME.T)},
        {"weights": W, "lengths": L * (W != 0)},
        {"weights": W, "lengths": 0 * L},
    ],
)
def test_a_plain_matrix_is_not(read, coupling):
    assert len(read(**coupling)["coupling"]["net"]["edges"]["weight"]) >= len(EDGES)
