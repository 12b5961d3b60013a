import base64
import html
import re
import shutil
import subprocess

import numpy as np
import pytest
import xarray as xr

import pipeline
from pipeline.plots import trials
from pipeline.report.building import write_report
from pipeline.report.drawing import Drawing
from pipeline.report.latex import latex_table, latex_text
from pipeline.results.tables import Table
from pipeline.store.snapshot import Snapshot
from tests.pipeline.report.reading import linear, page_of, table_of
from tests.support import scalar_model, small_study

pytestmark = pytest.mark.usefixtures("cheap_figures")
PAYOFF = "=1+1 <script>$\\nosuch{$ 5% é τ 速"
CASES = ["@a & <b>$_{", "@a & <b>$_["]


def run(client, study, path, **options):
    pipeline.run(study, path, client, progress=False, **options)
    return path


@pytest.fixture(scope="module")
def store(client, tmp_path_factory):
    study = small_study()
    study["simulation"] |= {"steps": [2**-1, 2**-5], "observe": "grid"}
    return run(client, study, tmp_path_factory.mktemp("report") / "paper.zarr", shard_size=16)


@pytest.fixture(scope="module")
def report(store):
    return write_report(store, store.parent / "report").parent


@pytest.fixture(scope="module")
def hostile(client, tmp_path_factory):
    """Of one trial at one step, with no reference."""
    study = {
        "trials": 1,
        "model": scalar_model("k*x", "abs(x)/9", parameters={"k": 1}),
        "simulation": {"schemes": ["milstein"], "steps": [0.5]},
        "payoffs": {PAYOFF: "-x"},
        "cases": {CASES[0]: {"k": 2}, CASES[1]: {}},
    }
    folder = tmp_path_factory.mktemp("hostile")
    with pytest.warns(Warning, match="differentiable"):
        store = run(client, study, folder / "<i>.zarr")
    return write_report(store, folder / "report").parent


@pytest.fixture(scope="module")
def plain_store(client, tmp_path_factory):
    """Its report has no figure, and so takes no time."""
    study = {"trials": 4, "model": scalar_model(1), "simulation": {"schemes": "em", "steps": 1}}
    return run(client, study, tmp_path_factory.mktemp("plain") / "plain.zarr")


@pytest.mark.parametrize(
    ("name", "dimensions", "variable"),
    [
        ("errors", ["scheme", "step", "time"], "rmse"),
        ("orders", ["scheme", "time"], "order_stderr"),
        ("options", ["option", "scheme", "step"], "option_value"),
        ("running-estimates", ["option", "scheme", "step", "sample_size"], "option_running_value"),
        ("moments", ["scheme", "step", "time", "component"], "state_mean"),
        ("runs", ["scheme", "step"], "mesh_points"),
    ],
)
def test_csv_files_hold_the_summary_to_the_last_bit(store, report, name, dimensions, variable):
    summary, table = pipeline.open(store)["summary"].to_dataset(), table_of(report, name)
    assert list(table)[: len(dimensions)] == dimensions
    assert len(table) == summary[variable].size and variable in table
    rows = summary.sel({x: xr.DataArray(table[x].tolist(), dims="row") for x in dimensions})
    for column in list(table)[len(dimensions) :]:
        np.testing.assert_array_equal(table[column], rows[column], err_msg=column)


def test_timing_csv_gives_a_shared_part_once(store, report):
    summary, table = pipeline.open(store)["summary"], table_of(report, "timing").set_index("task")
    own = summary["scheme_seconds"].sel(scheme="milstein")
    np.testing.assert_array_equal(table.loc["milstein"].T, [own["step"], own])
    assert table.loc["total", "seconds"] == summary["part_seconds"].sel(part="total").sum()
    assert np.isnan(table.loc["total", "step"])


def test_page_and_latex_give_each_error_in_its_place(store, report):
    at = pipeline.open(store)["summary"].to_dataset().sel(time=4, step=2**-5)
    assert at["below_floor"].values.tolist() == [False, True]
    (a, i), (b, j) = (f"{x:.2e}".split("e-0") for x in at["rmse"].values)
    row = f"2<sup>−5</sup></th><td>{a}×10<sup>−{i}</sup></td><td>* {b}×10<sup>−{j}</sup></td>"
    assert row in page_of(report)
    line = rf"$2^{{-5}}$ & ${a} \times 10^{{-{i}}}$ & {{*}} ${b} \times 10^{{-{j}}}$ \\"
    assert line in (report / "tables/errors.tex").read_text()


def test_page_embeds_every_figure_and_loads_nothing(report):
    page = page_of(report)
    names = ["error-by-step", "error-by-time", "option-1-by-step", "option-1-by-trials"]
    names += ["sample-paths", "error-by-cost"]
    sources = re.findall(r'src="([^"]*)"', page)
    for name, source in zip(names, sources, strict=True):
        png = (report / f"figures/{name}.png").read_bytes()
        assert png.startswith(b"\x89PNG")
        assert source == f"data:image/png;base64,{base64.b64encode(png).decode()}"
        assert (report / f"figures/{name}.pdf").read_bytes().startswith(b"%PDF")
    assert not re.search(r"<script|<link|url\(|@import|://", page)
    linked = {report / x for x in re.findall(r'href="([^#"]+)"', page)}
    assert linked == set(report.glob("*/*"))


def test_provenance_identifies_the_study_but_not_the_folder(store, report):
    page, attributes = page_of(report), pipeline.open(store).attrs
    assert attributes["fingerprint"] in page and f"numpy {np.__version__}" in page
    assert "<dt>Seed</dt><dd><span>3</span>" in page
    assert "<h1>paper</h1>" in page and str(store.parent) not in page


@pytest.mark.parametrize("step", [None, 1])
def test_paths_come_from_a_bounded_number_of_values(store, monkeypatch, step):
    case = pipeline.open(store).to_dataset()
    run = (
        trials.StoredRun.reference(case, "milstein", 1)
        if step is None
        else trials.StoredRun.of(case, 0, step)
    )
    expected = case["reference"] if step is None else case["state"].isel(scheme=0, step=step)
    for most, part in ((20 * 9, np.s_[:20, :, 1]), (5, np.s_[:1, -5:, 1])):
        monkeypatch.setattr(trials, "MOST_VALUES", most)
        np.testing.assert_array_equal(run.states({"component": 1}, 99).values, expected[part])


def test_names_stay_text_on_the_page_and_out_of_file_names(hostile):
    page = page_of(hostile)
    assert not re.search("<script|<i>|<b>[$]", page)
    for name in (PAYOFF, *CASES, "<i>"):
        assert html.escape(name) in page
    assert {x.name for x in hostile.glob("figures/*.pdf")} == {
        "1-a-b-option-1-by-trials.pdf",
        "2-a-b-option-1-by-trials.pdf",
    }


def test_each_case_shows_its_own_parameters_and_cautions(hostile):
    page = page_of(hostile)
    assert re.findall(r"Parameters(k=\d)", linear(page)) == ["k=2", "k=1"]
    assert len(re.findall('class="warning">In cases[^<]*differentiable', page)) == 2


def test_csv_disarms_names_but_not_negative_numbers(hostile):
    table = table_of(hostile, "options")
    assert table["case"].tolist() == [f"'{name}" for name in CASES]
    assert set(table["option"]) == {f"'{PAYOFF}"}
    assert table["option_value"][0] < table["option_value"][1] < 0
    assert table["option_stderr"].isna().all()


def test_latex_escapes_all_that_is_special():
    assert latex_text(r"\input{a}$_%#&~^") == (
        r"\textbackslash{}input\{a\}\$\_\%\#\&\textasciitilde{}\textasciicircum{}"
    )
    assert latex_text("é τ <速--\n") == r"\'{e} $\tau$ $<${[}U+901F{]}-{}-{[}U+000A{]}"


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_tables_compile(report, hostile, tmp_path):
    tables = [x.read_text("ascii") for y in (report, hostile) for x in y.glob("tables/*.tex")]
    letters = "".join(map(chr, range(0x400)))
    rows = [[letters[i : i + 32], "-1.5e-07"] for i in range(0, len(letters), 32)]
    tables += [latex_table(Table(row[0], ["a", "b"], [row]), "") for row in rows]
    (tmp_path / "all.tex").write_text(
        r"\documentclass{article}\usepackage{booktabs, graphicx}\begin{document}"
        + "\\clearpage\n".join(tables)
        + r"\end{document}"
    )
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "all.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert done.returncode == 0, done.stdout[-2000:]


def test_a_report_with_nothing_to_draw_explains_why(client, cli, tmp_path):
    study = {
        "trials": 3,
        "model": scalar_model("x^9", history=1e30),
        "simulation": {"schemes": "em", "steps": 0.25, "reference": "em"},
        "payoffs": {"last": "x"},
    }
    with pytest.warns(Warning, match="diverged"):
        store = run(client, study, tmp_path / "s.zarr")
    result = cli("report", store, "--out", tmp_path / "new/report")
    assert (result.status, result.out) == (0, f"{tmp_path / 'new/report/index.html'}\n")
    assert "trials diverged: 3 at step 2^-2" in page_of(tmp_path / "new/report")
    assert ",NaN," in (tmp_path / "new/report/tables/errors.csv").read_text()


def test_a_new_report_replaces_an_old_one_and_spares_other_files(report, plain_store, tmp_path):
    out = shutil.copytree(report, tmp_path / "out")
    (out / "figures/mine.png").write_text("mine")
    write_report(plain_store, out)
    kept = {"mine.png", "mean-1.tex", "moments.csv", "runs.csv", "timing.csv", "timing.tex"}
    assert {x.name for x in out.glob("*/*")} == kept


def test_an_unfit_out_is_bad_input(cli, plain_store, tmp_path):
    (tmp_path / "index.html").write_text("my home page")
    for out, reason in [
        (tmp_path, "not a report of ours"),
        (tmp_path / "index.html", "cannot write"),
        (plain_store / "report", "inside the store"),
        ("s3://bucket/report", "local folder"),
    ]:
        result = cli("report", plain_store, "--out", out)
        assert result.status == 2 and "--out" in result.err and reason in result.err
    assert (tmp_path / "index.html").read_text() == "my home page"


def test_an_unfinished_store_is_bad_input(client, cli, monkeypatch, plain_store, tmp_path):
    def interrupt(*_):
        raise KeyboardInterrupt

    store = shutil.copytree(plain_store, tmp_path / "s.zarr")
    monkeypatch.setattr("pipeline.reduce.blocks.Reduction.add", interrupt)
    with pytest.raises(KeyboardInterrupt):
        run(client, Snapshot.of(store).study.table, store, trials=8)
    result = cli("report", store, "--out", tmp_path / "out")
    assert result.status == 2 and "unfinished" in result.err
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("array", ["summary/below_floor", "reference"])
def test_a_missing_chunk_stops_the_report(cli, monkeypatch, store, tmp_path, array):
    monkeypatch.setattr(Drawing, "render", lambda _: {"png": b""})
    copy = shutil.copytree(store, tmp_path / "copy.zarr")
    max((copy / array).glob("c.*")).unlink()
    result = cli("report", copy, "--out", tmp_path / "out")
    assert result.status == 1 and f"{array}/c." in result.err and "--repair" in result.err
    assert not (tmp_path / "out").exists()


def test_many_cases_and_payoffs_are_cut_from_the_page_but_not_the_csv(
    client, monkeypatch, tmp_path
):
    monkeypatch.setattr(Drawing, "render", lambda _: {"png": b""})
    monkeypatch.setattr("pipeline.report.building._MOST_CASES", 2)
    study = {
        "trials": 2,
        "model": scalar_model(1, history="k", parameters={"k": 0}),
        "simulation": {"schemes": "em", "steps": 1},
        "payoffs": {f"p{i}": f"{i}*x" for i in range(7)},
        "cases": {f"k{k}": {"k": k} for k in range(3)},
    }
    out = write_report(run(client, study, tmp_path / "s.zarr"), tmp_path / "out").parent
    page = page_of(out)
    assert "Case k1" in page and "Case k2" not in page and "first 2 cases are shown" in page
    assert "Value of p5" in page and "Value of p6" not in page and "first 6 of 7 payoffs" in page
    values = table_of(out, "options")["option_value"].tolist()
    assert values == [i * (k + 1) for k in range(3) for i in range(7)]
