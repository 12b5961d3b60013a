"""The warnings that go with a summary: why statistics are NaN, and which cannot be trusted."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from pipeline.errors import RunError
from pipeline.results import estimates, quantities, sweeps, taming
from pipeline.results.opening import FAULT_WARNING, case_summaries
from pipeline.results.units import unit_notes
from pipeline.wording import with_stderr
from sddecore.engine import divergence_advice, failure_advice, read_scheme, taming_advice
from sddecore.wording import counted, step_text

_TOUCHED = "The statistics and payoffs that they touch are NaN."
_SURE, _LEAST_QUANTILE, _ROUNDING = 0.9995, 3.29, 1e-9


def summary_failure_notes(summary: xr.Dataset) -> Iterator[str]:
    if note := summary.attrs.get(FAULT_WARNING):
        yield note
    yield from summary.attrs.get("event_warnings", ())
    if estimates.is_estimate(summary):
        yield from estimates.unmet_notes(summary)
        yield from estimates.rare_notes(summary)
        yield from estimates.unchecked_notes(summary)
        return
    yield from _divergence_notes(summary)
    yield from _taming_notes(summary)
    yield from _bias_notes(summary)
    yield from unit_notes(summary)


def case_failure_notes(name: str, summary: xr.Dataset) -> Iterator[str]:
    return (f"In cases.{name}: {note}" if name else note for note in summary_failure_notes(summary))


def failure_notes(tree: xr.DataTree) -> Iterator[str]:
    for name, summary in case_summaries(tree):
        yield from case_failure_notes(name, summary)


def require_tolerance(tree: xr.DataTree, location: str) -> None:
    """Raise RunError if the store is an estimate's, and some value missed its tolerance."""
    for name, summary in case_summaries(tree):
        for note in estimates.unmet_notes(summary) if estimates.is_estimate(summary) else ():
            where = f"in cases.{name}, " if name else ""
            raise RunError(f"{where}t{note[1:]} All that was found is in {location}.")


def _trials(summary: xr.Dataset) -> int:
    return summary.attrs["trials"] * sweeps.point_count(summary)


def _by_step(summary: xr.Dataset, counts: xr.DataArray) -> str:
    """The end of a sentence on these counts of one scheme's trials."""
    by_step = zip(sweeps.by_point(summary, counts).sum(axis=0), summary["step"].values, strict=True)
    places = [f"{count:,} at step {step_text(step)}" for count, step in by_step if count]
    return f"{', '.join(places)}, of {_trials(summary):,}.{sweeps.affected_points(summary, counts)}"


def _divergence_notes(summary: xr.Dataset) -> Iterator[str]:
    diverged = summary["diverged"]
    for i, scheme in enumerate(summary["scheme"].values):
        if not (overflowed := diverged.isel(scheme=i)).any():
            continue
        for cause, words in enumerate(summary["cause"].values if "failures" in summary else ()):
            if (counts := summary["failures"].isel(scheme=i, cause=cause)).any():
                overflowed = overflowed - counts
                yield (
                    f"Under {scheme}, trials were given up, as {words}: "
                    f"{_by_step(summary, counts)} {_TOUCHED} {failure_advice(cause + 1)}"
                )
        if overflowed.any():
            yield (
                f"Under {scheme}, trials diverged: {_by_step(summary, overflowed)} {_TOUCHED} "
                + divergence_advice(read_scheme(scheme), in_network="node" in summary.dims)
            )
    if "diverged_references" in summary and (counts := summary["diverged_references"]).any():
        yield (
            f"A reference diverged in {int(counts.sum()):,} of {_trials(summary):,} trials, so its "
            f"errors are NaN.{sweeps.affected_points(summary, counts)}"
        )
    if "option_value" in summary and np.isnan(summary["option_value"].values).any():
        undefined = summary["option_value"].isnull() & (diverged == 0)
        for index, option in enumerate(summary["option"].values):
            if (counts := undefined.isel(option=index)).any():
                yield (
                    f"The payoff {option} is not finite in some trials, so its value is NaN."
                    + sweeps.affected_points(summary, counts)
                )


def _bias_notes(summary: xr.Dataset) -> Iterator[str]:
    """Yield a warning for each payoff whose last change is surely over two standard errors."""
    if not quantities.has_changes(summary):
        return
    at = summary.isel(step=int(summary["step"].values.argmin()))
    noise = 2 * at["option_stderr"] + _ROUNDING * abs(at["option_value"])
    excess, doubt = abs(at["option_change"]) - noise, at["option_change_stderr"]
    if not (excess > _LEAST_QUANTILE * doubt).any():  # so that a small run need not import scipy
        return
    is_biased = excess > quantities.student(at.attrs["trials"], _SURE) * doubt
    for index, option in enumerate(at["option"].values):
        flags = is_biased.isel(option=index)
        for point, scheme in np.argwhere(by_point := sweeps.by_point(at, flags))[:1]:
            one = at.isel(option=index, scheme=scheme).isel(sweeps.point_at(at, point))
            change = with_stderr(one["option_change"].item(), one["option_change_stderr"].item())
            others = at["scheme"].values[by_point.any(axis=0) & (at["scheme"] != one["scheme"])]
            yield (
                f"The step biases the payoff {option} more than its standard error shows. Under "
                f"{one['scheme'].item()}, going to the shortest step changed it by {change}, and "
                f"its standard error is {one['option_stderr'].item():.2g}."
                + f" The same holds under {', '.join(others)}." * bool(len(others))
                + sweeps.affected_points(at, flags)
                + " Add shorter steps, or ask for a tolerance."
            )


def _taming_notes(summary: xr.Dataset) -> Iterator[str]:
    names = dict.fromkeys([*summary["scheme"].values, summary.attrs.get("reference")])
    schemes = [str(name) for name in names if taming.tames(name)]
    if schemes and taming.RUNS not in summary and taming.REFERENCES not in summary:
        yield (
            f"This store is of format 1, which has no counts of taming, so it cannot tell whether "
            f"taming changed {' or '.join(schemes)}. Those results are marked {taming.UNKNOWN}. "
            f"To find out, run the study into a new store. {taming_advice(read_scheme(schemes[0]))}"
        )
    for i, scheme in enumerate(summary["scheme"].values if taming.RUNS in summary else ()):
        if (counts := summary[taming.RUNS].isel(scheme=i)).any():
            steps = counted(int(summary["tamed_steps"].isel(scheme=i).sum()), "step")
            yield (
                f"Under {scheme}, taming changed {steps}, in these numbers of trials: "
                f"{_by_step(summary, counts)} Their results are marked {taming.TAMED}. "
                + taming_advice(read_scheme(scheme))
            )
    if taming.REFERENCES in summary and (counts := summary[taming.REFERENCES]).any():
        yield (
            f"Taming changed the reference in {int(counts.sum()):,} of {_trials(summary):,} "
            f"trials, so no error or order is given.{sweeps.affected_points(summary, counts)} "
            + taming_advice(read_scheme(summary.attrs["reference"]))
        )
