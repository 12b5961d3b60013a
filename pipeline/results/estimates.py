"""An estimate's summary as tables and warnings, for the terminal and for the report."""

import math
from collections.abc import Iterator

import numpy as np
import xarray as xr

from pipeline.estimate.search import Outcome
from pipeline.results import sweeps
from pipeline.results.tables import MOST_POINTS_LISTED, Table
from pipeline.wording import with_stderr
from sddecore.engine import FAULT_WORDS
from sddecore.wording import step_text

_LOOSEN = "Use a larger tolerance"
_REASONS = {
    Outcome.TRIALS_FAILED: "even at {finest}, {failure}",
    Outcome.NOT_CONVERGING: "its mean has not begun to settle by {finest}. The payoff may have no "
    "limit as the step shrinks, or the model may need a scheme that is stable at longer steps.",
    Outcome.TOO_BIASED: "its bias is still too large at {finest}. " + _LOOSEN + ".",
    Outcome.NEVER_VARIED: "it was the same in all {trials:,} trials, and nothing shows how far off "
    "a rarer trial could be. If it stands for a rare event, write it as a comparison, such as "
    "x > 0.",
    Outcome.TOO_MUCH_WORK: "it would take more than the limit of work. "
    + _LOOSEN
    + ", or raise estimate.max_core_hours.",
    Outcome.UNRESOLVED: "too few levels resolve the model, down to {finest}.{unresolved} Such "
    "levels can agree and all be wrong. Shorten end_time, or slow the model's fastest motion.",
    Outcome.SHARED_BIAS: "all levels share an error that no shorter step removes. {shared}",
    Outcome.CHATTER: "it depends on an event that chatters, so it has no limit as the step "
    "shrinks. {event_warnings}",
}
_MORE_NODES = "It is that of a quadrature rule, so give each integral(...) more nodes."
_NEW_STORE = (
    "An earlier release began this store, and its levels neither refine their meshes nor add nodes "
    "to integrals. Use another --out, or --overwrite."
)


def is_estimate(summary: xr.Dataset) -> bool:
    return "estimate" in summary.data_vars


def terminal_tables(summary: xr.Dataset) -> Iterator[Table]:
    """The levels of the first payoff that missed its tolerance, or else of the very first."""
    if not sweeps.swept(summary):
        yield level_table(summary.isel(option=int((summary["outcome"].values > 0).argmax())))
    table = estimate_table(summary)
    table.notes.append(work_text(summary))
    yield table


def estimate_table(summary: xr.Dataset) -> Table:
    """A row for each payoff. A large sweep shows a few points, evenly spread over its ranking."""
    names, rows, notes = sweeps.parameters(summary), [], []
    for index, option in enumerate(summary["option"].values):
        of_option = summary.isel(option=index)
        points = np.arange(sweeps.point_count(summary))
        if len(points) > MOST_POINTS_LISTED:
            values = sweeps.by_point(summary, of_option["estimate"])
            ranked = np.argsort(values)[: max(np.isfinite(values).sum(), 1)]
            points = ranked[np.unique(np.linspace(0, len(ranked) - 1, 5).round().astype(int))]
            notes = ["These are the lowest value, the quartiles and the highest over the sweep."]
        for point in points:
            at = of_option.isel(sweeps.point_at(summary, int(point)))
            rows.append([str(option), *(f"{at[x].item():.6g}" for x in names), *_cells(at)])
    return Table(
        f"Values to a tolerance of {summary.attrs['tolerance']:g}, under {summary.attrs['scheme']}",
        ["payoff", *names, "value ± sampling error", "bias", "in all", "levels", "tolerance"],
        rows,
        notes,
    )


def _cells(at: xr.Dataset) -> list[str]:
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
    """For one payoff at one point."""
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


def unmet_notes(summary: xr.Dataset) -> Iterator[str]:
    facts = {
        "finest": f"the finest step within reach ({step_text(summary['level_step'].values[-1])})",
        "trials": summary.attrs["trials"],
        "failure": summary.attrs.get("failure"),
        "shared": _MORE_NODES if summary.attrs.get("refines") else _NEW_STORE,
        "event_warnings": " ".join(summary.attrs.get("event_warnings", ())),
    }
    for index, option in enumerate(summary["option"].values):
        for outcome, reason in _REASONS.items():
            if (points := summary["outcome"].isel(option=index) == outcome).any():
                facts["unresolved"] = _why_unresolved(summary.isel(option=index), points)
                yield (
                    f"The tolerance was not met for {option}: {reason.format(**facts)}"
                    + sweeps.affected_points(summary, points)
                )


def _why_unresolved(at: xr.Dataset, points: xr.DataArray) -> str:
    if not {"unresolved", "resolved_level"} <= at.data_vars.keys():
        return ""
    fault, resolved = (at[x].values[points.values][0] for x in ("unresolved", "resolved_level"))
    step = at["level_step"].values[0] / 2.0 ** (resolved - 2)
    return f" At the step {step_text(step)}, {FAULT_WORDS[fault]}." if fault else ""


def unchecked_notes(summary: xr.Dataset) -> Iterator[str]:
    if "refines" not in summary.attrs:
        yield (
            "An earlier release made this estimate, and did not check that its levels resolve the "
            "model. To check it, run the same command again."
        )


def rare_notes(summary: xr.Dataset) -> Iterator[str]:
    for index, option in enumerate(summary["option"].values):
        at = summary.isel(option=index)
        if (points := at["never_varied"] & (at["outcome"] == Outcome.MET)).any():
            yield (
                f"The payoff {option} was the same in every trial. Its error allows for an event "
                "too rare to have come up, and a smaller tolerance would search longer for one."
                + sweeps.affected_points(summary, points)
            )
