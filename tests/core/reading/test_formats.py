"""Every format of a data file gives what the CSV file gives, and a harmful file is refused."""

import bz2
import gzip
import io
import struct
import sys
import tracemalloc
import zipfile
import zlib
from dataclasses import replace

import numpy as np
import openpyxl
import pytest
import scipy.io
import scipy.sparse

import pipeline
from sddecore import InputError, Model
from sddecore.reading.data_files import DataFile
from sddecore.reading.formats import read_file
from tests.support import assert_same_trials, write_study

NAMES = ["rV1", "lA2", "B", "Zürich"]
W = np.array([[0, 0.1, 0, 2], [1.234, 0, 0, 0], [0, -1 / 4, 0.75, 0], [4e-7, 0, 1, 0]])
L = np.array([[0, 1.5, 9, 2.5], [3.5, 0, 9, 9], [9, 4.5, 0, 9], [6, 9, 7.5, 0]])
V = np.array([0.5, -1.5, 2, 1250])


def written(save, *arguments, **options):
    save(file := io.BytesIO(), *arguments, **options)
    return file.getvalue()


def text(array, delimiter=" "):
    return written(np.savetxt, array, delimiter=delimiter)


def mat(**variables):
    return written(scipy.io.savemat, variables, do_compression=True)


def zipped(members, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(file := io.BytesIO(), "w", method) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return file.getvalue()


def workbook(**sheets):
    book = openpyxl.Workbook()  # its first sheet stays empty
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(list(row))
    return written(book.save)


def mtx(kind, body):
    return f"%%MatrixMarket matrix {kind}\n% a remark\n{body}".encode()


CENTRES = "".join(f"{name} -9.8 {i} 4.5\n" for i, name in enumerate(NAMES)).encode()
BRAIN = {"weights.txt": text(W), "tract_lengths.txt": text(L), "centres.txt": CENTRES}
BRAIN["areas.txt"] = text(V)
MATRICES = {
    "w.csv.gz": lambda x: gzip.compress(text(x, ",")),
    "w.txt.bz2": lambda x: bz2.compress(text(x)),
    "w.npy.gz": lambda x: gzip.compress(written(np.save, x)),
    "w.zip": lambda x: zipped({"a.csv": text(x, ","), "__MACOSX/._a.csv": b"\0"}),
    "w.npz": lambda x: written(np.savez, x),
    "fortran.npz": lambda x: written(np.savez_compressed, sc=np.asfortranarray(x)),
    "w.mat": lambda x: written(scipy.io.savemat, {"SC": x}),
    "packed.mat": lambda x: mat(SC=x),
    "sparse.mat": lambda x: mat(SC=scipy.sparse.csc_array(x)),
    "struct.mat": lambda x: mat(data={"SC": x}),
    "version4.mat": lambda x: written(scipy.io.savemat, {"SC": x}, format="4"),
    "text.mat": text,
    "w.mtx": lambda x: written(scipy.io.mmwrite, scipy.sparse.coo_array(x)),
    "dense.mtx": lambda x: written(scipy.io.mmwrite, x),
    "w.mtx.gz": lambda x: gzip.compress(written(scipy.io.mmwrite, scipy.sparse.coo_array(x))),
    "w.xlsx": lambda x: workbook(SC=x),
    **{
        f"{kind}.npz": lambda x, kind=kind: written(
            scipy.sparse.save_npz, scipy.sparse.coo_array(x).asformat(kind)
        )
        for kind in ("csr", "csc", "coo", "dia", "bsr")
    },
}


@pytest.fixture
def put(tmp_path):
    def put(name, content):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return name

    return put


def network(nodes=4, w=None, **coupling):
    model = {"state": "x", "end_time": 1, "history": "node", "nodes": nodes, "drift": {"f": "net"}}
    model["coupling"] = {"net": (coupling or {"weights": W}) | {"term": "source.x"}}
    return model | {"parameters": {} if w is None else {"w": {"nodes": w}}}


@pytest.fixture
def read(tmp_path):
    return lambda **keys: Model.from_dict(network(**keys), folder=tmp_path).to_dict()


@pytest.mark.parametrize("name", MATRICES)
def test_a_matrix_is_that_of_the_csv_file(put, read, name):
    weights, lengths = put(name, MATRICES[name](W)), put(f"l{name}", MATRICES[name](L))
    expected = read(weights=put("w.csv", text(W, ",")), lengths=put("l.csv", text(L, ",")))
    assert read(weights=weights, lengths=lengths) == expected
    edges = expected["coupling"]["net"]["edges"]
    assert (edges["source"][0], edges["target"][0], edges["weight"][0]) == (1, 0, 0.1)


@pytest.mark.parametrize("name", MATRICES)
def test_values_for_each_node_and_series_come_in_every_format(put, read, tmp_path, name):
    assert read(w=put(name, MATRICES[name](V[:, None]))) == read(w=V)
    rows = np.array([[-1, 0.5], [0.25, 2], [1, 3]])
    model = {"state": "x", "end_time": 1, "drift": {"f": "u"}}

    def with_series(series):
        table = model | {"history": series, "inputs": {"u": series}}
        return Model.from_dict(table, folder=tmp_path).to_dict()

    assert with_series(put(name, MATRICES[name](rows))) == with_series(put("u.csv", text(rows)))


def test_a_list_of_edges_from_matlab_counts_from_one(put, read):
    target, source = np.nonzero(W)
    rows = np.column_stack([source + 1, target + 1, W[W != 0]])
    assert read(edges=put("e.mat", mat(E=rows))) == read()
    assert read(edges=put("e.xlsx", workbook(E=[["source", "target", "weight"], *rows]))) == read()
    with pytest.raises(InputError, match="Give it as weights"):
        read(edges=put("w.mtx", MATRICES["w.mtx"](W)))


@pytest.mark.parametrize(
    "content",
    [
        zipped(BRAIN),
        zipped(BRAIN, zipfile.ZIP_BZIP2),
        zipped({f"sub-1/{name}.bz2": bz2.compress(x) for name, x in BRAIN.items()}),
    ],
    ids=["plain", "bzip2", "bz2 members"],
)
def test_the_virtual_brains_zip_gives_weights_lengths_and_labels(put, read, content):
    file = put("connectivity.zip", content)
    keys = {"weights": file, "lengths": file, "w": {"file": file, "array": "areas"}}
    expected = read(nodes=NAMES, weights=W, lengths=L, w=V)
    assert read(nodes=file, **keys) == read(**keys) == expected
    backwards = read(nodes=NAMES[::-1], weights=W[::-1, ::-1], lengths=L[::-1, ::-1], w=V[::-1])
    assert read(nodes=NAMES[::-1], **keys) == backwards


def test_regions_with_the_same_name_stay_unlabelled(put, read):
    assert read(weights=put("c.zip", zipped(BRAIN | {"centres.txt": "A 1 2 3\n" * 4}))) == read()


@pytest.mark.parametrize(
    ("name", "content", "prefix"),
    [
        ("c.mat", mat(SC=W, len=L), ""),
        ("c.mat", mat(data={"SC": W, "len": L}), "data."),
        ("c.npz", written(np.savez, SC=W, len=L), ""),
        ("c.xlsx", workbook(SC=W, len=L), ""),
        ("c.zip", zipped({"SC": text(W), "len": text(L)}), ""),
    ],
    ids=["mat", "struct", "npz", "xlsx", "zip"],
)
def test_one_of_several_arrays_is_named_and_otherwise_they_are_listed(
    put, read, name, content, prefix
):
    put(name, content)
    weights, lengths = ({"file": name, "array": prefix + x} for x in ("SC", "len"))
    assert read(weights=weights, lengths=lengths) == read(weights=W, lengths=L)
    for given in (name, {"csv": name, "array": prefix + "FC"}):
        with pytest.raises(InputError, match=f": '{prefix}SC', '{prefix}len'. Name one"):
            read(weights=given)


@pytest.mark.parametrize("layout", [np.asarray, scipy.sparse.coo_array])
@pytest.mark.parametrize(("symmetry", "sign"), [("symmetric", 1), ("skew-symmetric", -1)])
def test_half_of_a_symmetric_matrix_stands_for_the_whole(put, read, layout, symmetry, sign):
    whole = W + sign * W.T
    content = written(scipy.io.mmwrite, layout(whole), symmetry=symmetry)
    assert read(weights=put("w.mtx", content)) == read(weights=whole)


def test_a_pattern_has_weights_of_one_and_may_be_empty(put, read):
    pattern = put("p.mtx", mtx("coordinate pattern general", "2 2 1\n1 2\n"))
    assert read(nodes=2, weights=pattern) == read(nodes=2, weights=[[0, 1], [0, 0]])
    empty = put("p.mtx", mtx("coordinate real general", "2 2 0\n"))
    assert read(nodes=2, weights=empty) == read(nodes=2, weights=np.zeros((2, 2)))


def test_a_worksheet_may_have_a_title_and_labels(put, read):
    rows = [["Weights"], [], [None, *NAMES], *([x, *row] for x, row in zip(NAMES, W, strict=True))]
    assert read(weights=put("w.xlsx", workbook(SC=rows))) == read(nodes=NAMES)


SPACED = ["Left V1", "Area 2", "B", "Area 3"]
LABELS = {
    "a column": ("\n".join(NAMES), NAMES),
    "a row": (",".join(NAMES), NAMES),
    "words": (" ".join(NAMES), NAMES),
    "spaces in labels": ("\n".join(SPACED), SPACED),
    "a heading": ("Region name\n" + "\n".join(SPACED), SPACED),
    "pandas": (",0\n" + "".join(f"{i},{x}\n" for i, x in enumerate(NAMES)), NAMES),
    "an atlas": ("".join(f"{i} {x} 200{i}\n" for i, x in enumerate(NAMES, 1)), NAMES),
    "a table": (
        "Atlas\nid;side;label\n" + "".join(f"{i};L;{x}\n" for i, x in enumerate(SPACED)),
        SPACED,
    ),
    "centres": (CENTRES, NAMES),
    "numbers": ("101\n205\n7\n8\n", ["101", "205", "7", "8"]),
    "npz": (written(np.savez, np.array(NAMES)), NAMES),
    "cells": (mat(labels=np.array(SPACED, object)), SPACED),
    "characters": (mat(labels=np.array(SPACED)), SPACED),
    "xlsx": (workbook(names=[["label"], *([x] for x in SPACED)]), SPACED),
}


@pytest.mark.parametrize("name", LABELS)
def test_nodes_takes_a_file_of_labels(put, read, name):
    content, labels = LABELS[name]
    assert read(nodes=put("labels.dat", content)) == read(nodes=labels)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("A\nB\nA\nC\n", "line 3: the label 'A' is also at line 1"),
        ("2,A\n1,B\n3,C\n4,D\n", "line 1: the number 2 is out of order"),
        ("# nothing\n", "no labels"),
        (text(W), "only numbers"),
    ],
)
def test_a_bad_file_of_labels_is_refused(put, read, content, message):
    with pytest.raises(InputError, match=f"model.nodes = 'n.txt': .*{message}"):
        read(nodes=put("n.txt", content))


class Trap:
    def __reduce__(self):
        return pytest.fail, ("this was unpickled",)


def npy_header(shape):
    header = {"descr": "<f8", "fortran_order": False, "shape": shape}
    return written(np.lib.format.write_array_header_1_0, header)


def sparse_npz(**changes):
    parts = {"format": b"csr", "shape": (4, 4), "data": [1.0], "indices": [0]}
    return written(np.savez, **parts | {"indptr": [0, 1, 1, 1, 1]} | changes)


def mat_with_shape(value, shape):
    """The last matrix of 1 by 1 in the file claims another shape."""
    content, dimensions = written(scipy.io.savemat, {"x": value}), struct.Struct("<4i")
    before, _, after = content.rpartition(dimensions.pack(5, 8, 1, 1))
    return before + dimensions.pack(5, 8, *shape) + after


GENERAL, HUGE = "coordinate real general", 10**11
BAD = {
    "pickled": (written(np.savez, np.array([Trap()])), "pickled Python objects"),
    "pickled part": (sparse_npz(data=np.array([Trap()])), "pickled Python objects"),
    "huge npy": (zipped({"w.npy": npy_header((HUGE, HUGE))}), "more than 100,000,000 numbers"),
    "hollow npy": (zipped({"w.npy": npy_header((9000, 9000))}), "smaller than its shape"),
    "huge coo": (
        written(scipy.sparse.save_npz, scipy.sparse.coo_array((HUGE, HUGE))),
        "the limit is 1,000,000",
    ),
    "wild index": (sparse_npz(indices=[10**9]), "damaged"),
    "7.3": (b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM" + bytes(400), "save.name, '-v7'."),
    "huge mat": (mat_with_shape(1.0, (10**6, 10**6)), "more than 100,000,000 numbers"),
    "hollow field": (mat_with_shape({"a": 1.0}, (9000, 9000)), "smaller than its shape"),
    "complex mat": (mat(SC=W * 1j), "Give real numbers"),
    "huge mtx": (mtx(GENERAL, f"{HUGE} {HUGE} 1\n1 1 1\n"), "more than 100,000,000 numbers"),
    "large mtx": (mtx(GENERAL, "90000000 90000000 1\n1 1 1\n"), "the limit is 1,000,000"),
    "dense mtx": (mtx("array real general", "99999 99999\n1\n"), "more than 100,000,000"),
    "from zero": (mtx(GENERAL, "4 4 1\n0 1 1\n"), "line 4: .* count from 1"),
    "cut mtx": (mtx(GENERAL, "4 4 2\n1 1 1\n"), "promises 2 entries, but 1 follow"),
    "bad entry": (mtx(GENERAL, "4 4 1\n1 1 1.5x\n"), "line 4, column 3: '1.5x' is not a finite"),
    "complex mtx": (mtx("coordinate complex general", "4 4 1\n1 1 1 1\n"), "kind of real matrix"),
    "both halves": (mtx("coordinate real symmetric", "4 4 2\n2 1 1\n1 2 1\n"), "one triangle"),
    "bad cell": (workbook(SC=[[0, 1, 2], [1, "x", 2], [1, 2, 3]]), "line 2, column 2: 'x'"),
    "lzma": (zipped(BRAIN, zipfile.ZIP_LZMA), "Unpack it first"),
    "empty zip": (zipped({}), "holds no data"),
}


def assert_refused_in_little_memory(action, message, mebibytes):
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=message):
            action()
        assert tracemalloc.get_traced_memory()[1] < mebibytes * 2**20
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("name", BAD)
def test_a_bad_file_is_refused(put, read, name):
    content, message = BAD[name]
    assert_refused_in_little_memory(lambda: read(weights=put("w.dat", content)), message, 20)


@pytest.mark.parametrize("name", MATRICES)
def test_a_damaged_file_raises_only_our_own_error(put, read, name):
    content, rng = MATRICES[name](W), np.random.default_rng(0)
    with pytest.raises(InputError):
        read(weights=put(name, content[: len(content) // 2]))
    for place in rng.integers(len(content), size=8):
        changed = content[:place] + bytes([content[place] ^ 0x55]) + content[place + 1 :]
        try:
            assert read(weights=put(name, changed))["nodes"] == 4
        except InputError as error:
            assert name in str(error)


def understated(archive):
    """The last member of the zip declares 100 bytes."""
    at = archive.rindex(b"PK\1\2") + 24
    return archive[:at] + struct.pack("<I", 100) + archive[at + 4 :]


def understated_mat(size):
    plain = written(scipy.io.savemat, {"SC": W})
    packed = zlib.compress(plain[128:] + bytes(size))
    return plain[:128] + struct.pack("<II", 15, len(packed)) + packed


def swollen_workbook(lines):
    with zipfile.ZipFile(io.BytesIO(workbook(SC=W))) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    styles = members.pop("xl/styles.xml")
    return zipped(members | {"xl/styles.xml": styles + lines})


LINES, PAST = (b"0" * 1023 + b"\n") * 12 * 1024, "would unpack to more than 2 MiB"
BOMBS = {
    "gz": (lambda: gzip.compress(LINES, 1), PAST),
    "zip": (lambda: zipped({"w.txt": LINES}), PAST),
    "bz2 member": (lambda: zipped({"w.txt.bz2": bz2.compress(LINES)}), PAST),
    "lying zip": (lambda: understated(zipped({"w.txt": LINES})), "damaged"),
    "lying bzip2 zip": (lambda: understated(zipped({"w.txt": LINES}, zipfile.ZIP_BZIP2)), PAST),
    "npz": (lambda: written(np.savez_compressed, np.zeros((1200, 1200))), PAST),
    "mat": (lambda: mat(SC=np.zeros((1200, 1200))), PAST),
    "lying mat": (lambda: understated_mat(len(LINES)), "larger than it declares"),
    "xlsx": (lambda: swollen_workbook(LINES), PAST),
    "lying xlsx": (lambda: understated(swollen_workbook(LINES)), "damaged"),
}


@pytest.mark.parametrize("name", BOMBS)
def test_an_archive_is_refused_before_it_unpacks_past_the_limit(put, tmp_path, name):
    make, message = BOMBS[name]
    file = replace(DataFile(tmp_path / put("w.dat", make())), most_mebibytes=2)
    assert_refused_in_little_memory(lambda: read_file(file), message, 4)


def test_a_file_of_one_huge_line_is_refused_by_every_reader(put, read, tmp_path):
    name = put("line.csv", b"0.5," * 25_000_000)
    series = {"state": "x", "end_time": 1, "history": 0}
    for action in (
        *(lambda key=key: read(**{key: name}) for key in ("weights", "edges", "w", "nodes")),
        lambda: Model.from_dict(series | {"inputs": {"u": name}}, folder=tmp_path),
        lambda: Model.from_dict(series | {"history": name}, folder=tmp_path),
        lambda: pipeline.Study.load(tmp_path / name),
    ):
        assert_refused_in_little_memory(action, "has a line of more than|is larger than", 40)
    with pytest.raises(InputError, match="line 2 has millions of columns"):
        read(weights=put("line.csv", b"\n" + b"0," * 2_500_000))


@pytest.mark.parametrize("cell", ["abc", "0.2x", "NaN"])
@pytest.mark.parametrize("place", range(4))
@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("", "{1}"),
        ("w\n", "{1}"),
        ("", "n{0},{1}"),
        (",w\n", "{0},{1}"),
        ("id,w,a\n", "n{0},{1},7"),
    ],
)
def test_a_bad_cell_among_the_values_for_each_node_is_named(put, read, header, row, place, cell):
    rows = [row.format(i, cell if i == place else x) for i, x in enumerate(V)]
    line = place + 1 + bool(header)
    with pytest.raises(InputError, match=rf"line {line}, column \d: '{cell}' is not a finite"):
        read(w=put("w.csv", header + "\n".join(rows)))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1\n\n3\n4\n", "line 2, column 1: a value is missing"),
        ("x,2,3,4\n", "line 1, column 1: 'x' is not a finite number"),
        ("w\n1\n2\n3\n", "this is for 3 nodes"),
        ("rate\n1\n2\n3\n", "If it is a heading, .* 3 values for 4 nodes"),
    ],
)
def test_a_bad_cell_is_told_from_a_missing_value(put, read, content, message):
    with pytest.raises(InputError, match=message):
        read(w=put("w.csv", content))


def test_a_workbook_without_openpyxl_says_what_to_install(put, read, monkeypatch):
    name = put("w.xlsx", workbook(SC=W))
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(InputError, match="pip install openpyxl"):
        read(weights=name)


def test_a_store_made_from_an_archive_grows_from_csv_files_and_needs_neither(put, tmp_path, client):
    def run(out, trials, nodes, weights, lengths, w):
        model = network(nodes, weights=weights, lengths=lengths, delay="length/20", w=V.tolist())
        model |= {"noise": {"g": "w/1000"}}
        study = {"trials": trials, "model": model, "simulation": {"schemes": "em-li", "steps": 0.1}}
        study["cases"] = {"a": {"w": {"nodes": w}}}
        pipeline.run(
            write_study(tmp_path / "s.toml", study), tmp_path / out, client, progress=False
        )

    file = put("c.zip", zipped(BRAIN))
    run("zip.zarr", 8, file, file, file, {"file": file, "array": "areas.txt"})
    (tmp_path / file).unlink()
    replayed = pipeline.replay(tmp_path / "zip.zarr", 3, case="a")
    assert replayed["node"].values.tolist() == NAMES
    csv_files = [put(f"{i}.csv", text(x, ",")) for i, x in enumerate((W, L, V))]
    for out in ("zip.zarr", "csv.zarr"):
        run(out, 16, NAMES, *csv_files)
    assert_same_trials(tmp_path / "zip.zarr", tmp_path / "csv.zarr", group="a")


@pytest.mark.parametrize("last", ["Total,7", "```"])
def test_a_line_that_closes_a_table_of_labels_is_no_node(put, read, last):
    with pytest.raises(InputError, match=r"line 6: .* closes the table"):
        read(nodes=put("labels.csv", f"label,size\na,1\nb,2\nc,3\nd,1\n{last}\n"))
