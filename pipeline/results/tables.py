"""A summary as tables, for the terminal and for the report."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from pipeline.results import quantities, sweeps, taming
from pipeline.results.quantities import MARK, STDERR, VALUE, Quantity
from pipeline.wording import with_stderr
from sddecore.arrays import Array
from sddecore.wording import counted, step_text

_MOST_POINTS_LISTED = 16
_BELOW_FLOOR = "* Below the reference's own error: the distance from the solution is larger."


@dataclass
class Table:
    """Every string is plain text, never markup."""

    title: str
    header: list[str]
    rows: list[list[str]]
    notes: list[str] = field(default_factory=list)


def _cells(quantity: Quantity) -> Array:
    def cell(value: float, stderr: float, mark: str) -> str:
        text = f"{value:.2e}" if quantity.is_error else with_stderr(value, stderr)
        return " ".join([*mark, text])

    parts = (quantity.data[name].values for name in (VALUE, STDERR, MARK))
    with np.errstate(all="ignore"):
        return np.vectorize(cell, otypes=[object])(*parts)


def _mark_notes(quantity: Quantity) -> list[str]:
    return taming.mark_notes(x.rstrip("*") for x in np.unique(quantity.data[MARK].values))


def step_table(quantity: Quantity) -> Table:
    """Return a table with a row for each step, and a column for each scheme."""
    steps, schemes = (quantity.data[name].values for name in ("step", "scheme"))
    return Table(
        quantity.title + ("" if quantity.is_error else ", with its standard error"),
        ["step", *map(str, schemes)],
        [[step_text(step), *row] for step, row in zip(steps, _cells(quantity).T, strict=True)],
        _mark_notes(quantity),
    )


def change_tables(summary: xr.Dataset, index: int) -> Iterator[Table]:
    """Yield the table of the step's effect on a payoff, if the summary has it."""
    if quantities.has_changes(summary):
        change, steps = quantities.option_change(summary, index), summary["step"].values
        if sweeps.swept(summary):
            yield sweep_table(summary, change.at(step=int(steps.argmin())))
        else:
            yield step_table(change._replace(data=change.data.isel(step=steps < steps.max())))


def error_table(summary: xr.Dataset, time_index: int) -> Table:
    at, table = summary.isel(time=time_index), step_table(quantities.error(summary, time_index))
    refined_step = step_text(summary.attrs["refined_step"])
    reference = f"The reference, {summary.attrs['reference']} at {refined_step},"
    if taming.tamed_references(at) > 0:
        rows = [[name, *["unknown"] * len(cells)] for name, *cells in table.rows]
        note = f"{reference} was changed by taming, so it gives no error and no order."
        return Table(table.title, table.header, rows, [note])
    table.rows.append(["order", *_cells(quantities.order(summary, time_index))])
    table.notes.append(f"{reference} {_floor_text(at)}.")
    if at["below_floor"].any():
        resolving = at["resolving_refined_step"].min("scheme")
        needs = [
            f"{step_text(needed, exact=True)} for step {step_text(step)}"
            for step, needed in zip(at["step"].values, resolving.values, strict=True)
            if np.isfinite(needed)
        ]
        table.notes.append(
            "* Below that floor: the distance from the solution is larger than shown."
            + (f" To resolve these, set refined_step to {', '.join(needs)}." if needs else "")
        )
    return table


def _floor_text(at: xr.Dataset) -> str:
    floor, tamed = (
        at["reference_error"].item(),
        taming.tamed_references(at, taming.COARSE_REFERENCES),
    )
    if tamed.isnull():
        return "may have been tamed, so its own error is unknown"
    if tamed > 0:
        return "has an unknown error, because taming changed the coarser run that would show it"
    if math.isfinite(floor):
        return f"is itself about {floor:.2e} from the solution"
    return "has an error of its own that the meshes are too coarse to estimate here"


def sweep_table(summary: xr.Dataset, quantity: Quantity) -> Table:
    """Return all the points if they are few, or else those that rank first, last and between."""
    data, names = quantity.data, sweeps.parameters(summary)
    values, marks = (sweeps.by_point(summary, data[name]) for name in (VALUE, MARK))
    schemes, notes = list(map(str, data["scheme"].values)), _mark_notes(quantity)
    first = int(not sweeps.columns(summary))  # the coordinate `point` counts from 0
    chosen = {str(number + first): number for number in range(len(values))}
    if len(values) > _MOST_POINTS_LISTED:
        finite = np.isfinite(values)
        is_sound = finite & (np.char.rstrip(marks, "*") == "")
        column = max(range(len(schemes)), key=lambda i: (is_sound[:, i].sum(), finite[:, i].sum()))
        ranked = np.argsort(np.where(finite, values, np.nan)[:, column])[: finite[:, column].sum()]
        shares = {"lowest": 0, "25%": 0.25, "median": 0.5, "75%": 0.75, "highest": 1}
        last = len(ranked) - 1
        chosen = {x: int(ranked[round(share * last)]) for x, share in shares.items() if last >= 0}
        notes.append(f"The {len(values):,} points are ranked by {schemes[column]}.")
        counts = {"not finite, and left out": ~finite} | {
            words: np.char.startswith(marks, mark) for mark, words in taming.MARK_WORDS.items()
        }
        for words, flags in counts.items():
            by_scheme = zip(flags.sum(axis=0), schemes, strict=True)
            if places := [f"{count:,} under {scheme}" for count, scheme in by_scheme if count]:
                notes.append(f"Points that are {words}: {', '.join(places)}.")
    rows = []
    for label, number in chosen.items():
        point = sweeps.point_at(summary, number)
        settings = [f"{value:.6g}" for value in sweeps.values_at(summary, point).values()]
        rows.append([label, *settings, *_cells(quantity._replace(data=data.isel(point)))])
    if np.char.endswith(marks[list(chosen.values())], "*").any():
        notes.append(_BELOW_FLOOR)
    if "step" in data.coords:
        notes.insert(0, f"The step is {step_text(data['step'].item())}.")
    return Table(f"{quantity.title} over the sweep", ["point", *names, *schemes], rows, notes)


def event_table(summary: xr.Dataset, index: int) -> Table:
    finest = int(summary["step"].values.argmin())
    count = quantities.event_count(summary, index).at(step=finest)
    at, node = quantities.first_node(summary.isel(event=index, step=finest))
    columns = ("scheme", "event_probability", "event_time_mean", "event_time_stderr")
    rows = [
        [str(scheme), cell, *(f"{mark} {x}".strip() for x in (f"{share:.4g}", with_stderr(*time)))]
        for cell, mark, scheme, share, *time in zip(
            _cells(count), count.data[MARK].values, *(at[x].values for x in columns), strict=True
        )
    ]
    return Table(
        f"The event {at['event'].item()}{node}",
        ["scheme", "mean count", "share that fired", "their mean first time"],
        rows,
        [f"The step is {step_text(at['step'].item())}.", *_mark_notes(count)],
    )


def timing_table(summary: xr.Dataset) -> Table:
    def row(name: str, seconds: np.ndarray, shared: bool) -> list[str]:
        return [name, *("" if shared else f"{x:.3f}" for x in seconds), f"{seconds.sum():.3f}"]

    schemes = zip(summary["scheme"].values, summary["scheme_seconds"].values, strict=True)
    parts = zip(*(summary[x].values for x in ("part", "part_seconds", "part_shared")), strict=True)
    trials = counted(summary.attrs["trials"], "trial")
    points = f" at {sweeps.point_count(summary):,} points" if sweeps.swept(summary) else ""
    return Table(
        f"Workers' seconds for {trials}{points}, without compilation",
        ["", *map(step_text, summary["step"].values), "all steps"],
        [row(str(name), seconds, False) for name, seconds in schemes]
        + [row(str(name), seconds, shared) for name, seconds, shared in parts if seconds.any()],
    )


def result_tables(summary: xr.Dataset) -> Iterator[Table]:
    if quantities.is_estimate(summary):
        yield from _estimate_tables(summary)
        return
    if sweeps.swept(summary):
        for _, quantity in quantities.swept_quantities(summary, summary.sizes.get("option", 0)):
            yield sweep_table(summary, quantity)
        for index in range(summary.sizes.get("option", 0)):
            yield from change_tables(summary, index)
    else:
        yield from _plain_tables(summary)
    yield timing_table(summary)


def _plain_tables(summary: xr.Dataset) -> Iterator[Table]:
    if "rmse" in summary:
        for index in quantities.shown_times(summary):
            yield error_table(summary, index)
    for index in range(summary.sizes.get("option", 0)):
        yield step_table(quantities.option_value(summary, index))
        yield from change_tables(summary, index)
    if "rmse" not in summary and "option" not in summary.dims:
        for index in range(min(summary.sizes["component"], quantities.MOST_MEANS)):
            yield step_table(quantities.state_mean(summary, index))
    for index in range(min(summary.sizes.get("event", 0), quantities.MOST_EVENTS)):
        yield event_table(summary, index)


def _estimate_tables(summary: xr.Dataset) -> Iterator[Table]:
    """Yield the levels of the first payoff that missed, or else of the first, and the values."""
    if not sweeps.swept(summary):
        yield level_table(summary.isel(option=int((summary["outcome"].values > 0).argmax())))
    table = estimate_table(summary)
    table.notes.append(work_text(summary))
    yield table


def estimate_table(summary: xr.Dataset) -> Table:
    """Return a row for each payoff. A large sweep shows a few points, spread over its ranking."""
    names, rows, notes = sweeps.parameters(summary), [], []
    for index, option in enumerate(summary["option"].values):
        of_option = summary.isel(option=index)
        points = np.arange(sweeps.point_count(summary))
        if len(points) > _MOST_POINTS_LISTED:
            values = sweeps.by_point(summary, of_option["estimate"])
            ranked = np.argsort(values)[: max(np.isfinite(values).sum(), 1)]
            points = ranked[np.unique(np.linspace(0, len(ranked) - 1, 5).round().astype(int))]
            notes = ["These are the lowest value, the quartiles and the highest over the sweep."]
        for point in points:
            at = of_option.isel(sweeps.point_at(summary, int(point)))
            rows.append(
                [str(option), *(f"{at[x].item():.6g}" for x in names), *_estimate_cells(at)]
            )
    return Table(
        f"Values to a tolerance of {summary.attrs['tolerance']:g}, under {summary.attrs['scheme']}",
        ["payoff", *names, "value ± sampling error", "bias", "in all", "levels", "tolerance"],
        rows,
        notes,
    )


def _estimate_cells(at: xr.Dataset) -> list[str]:
    value, stderr, bias = (at[f"estimate{x}"].item() for x in ("", "_stderr", "_bias"))
    verdict = "NOT MET" if at["outcome"] else "met"
    if math.isnan(value):
        return ["unknown", "", "", "", verdict]
    first, last = at["coarsest_level"].item(), at["finest_level"].item()
    levels = f"{first} to {last}" if first < last else f"{last}"
    errors = ["unknown" if math.isnan(x) else f"{x:.1e}" for x in (bias, math.hypot(stderr, bias))]
    levels += ", extrapolated" * bool(at["extrapolated"])
    text = with_stderr(value, stderr)
    if stderr == 0 and value:  # six digits may be too few for the tolerance
        digits = 3 + math.floor(math.log10(abs(value)) - math.log10(at.attrs["tolerance"]))
        text = f"{value:.{min(max(digits, 6), 17)}g} ± 0"
    return [text, *errors, levels, verdict]


def level_table(at: xr.Dataset) -> Table:
    """Return a row for each level, for one payoff at one point."""
    first, last, rows = at["coarsest_level"].item(), at["finest_level"].item(), []
    for level in at["level"].values.tolist():
        row = {str(k): x.item() for k, x in at.sel(level=level).data_vars.items()}
        role = "payoff" if level == first else "difference" if first < level <= last else ""
        cells = [str(level), step_text(row["level_step"]), f"{row['level_trials']:,}"]
        for name in ("level_payoff", "level_difference"):
            mean, stderr, variance = (row[f"{name}_{x}"] for x in ("mean", "stderr", "variance"))
            cells += (
                ["failed", ""]
                if math.isnan(mean)
                else [with_stderr(mean, stderr), f"{variance:.1e}"]
            )
        cells += [f"{row['level_cost']:.1e}", f"{row['level_seconds']:.3f}"]
        rows.append([*cells, "" if math.isnan(row["estimate"]) else role])
    header = ["level", "step", "trials", "mean payoff", "variance", "mean difference", "variance"]
    return Table(
        f"Levels of {at['option'].item()}",
        [*header, "cost", "seconds", "used"],
        rows,
        [
            "A difference is the payoff less that at twice the step. The cost is of one trial, in "
            "counted seconds. The seconds are those that the workers spent."
        ],
    )


def work_text(summary: xr.Dataset) -> str:
    counted = float((summary["level_trials"] * summary["level_cost"]).sum())
    text = (
        f"That took {summary.attrs['trials']:,} trials on {summary.sizes['level']} levels, and "
        f"{float(summary['level_seconds'].sum()):,.2f} s of the workers' time."
    )
    if summary["outcome"].any():
        return text
    saving = float(summary["plain_seconds"].max()) / counted
    if not saving >= 1.5:
        return f"{text} At this tolerance, plain sampling would be about as quick or quicker."
    rounded = f"{float(f'{saving:.2g}'):,.12g}"
    return f"{text} Plain sampling with this scheme would take about {rounded} times the work."
