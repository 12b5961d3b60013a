"""The warnings that go with a summary: which results are missing, and which cannot be trusted."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from pipeline.errors import RunError
from pipeline.estimate.search import Status
from pipeline.results import quantities, sweeps, taming
from pipeline.results.opening import FAULT_WARNING, case_summaries
from pipeline.wording import with_stderr
from sddecore.arrays import Floats
from sddecore.engine import (
    FAULT_WORDS,
    divergence_advice,
    failure_advice,
    read_scheme,
    taming_advice,
)
from sddecore.wording import counted, step_text

_TOUCHED = "The statistics and payoffs that they touch are NaN."
_SURE, _LEAST_QUANTILE, _ROUNDING = 0.9995, 3.29, 1e-9
_LOOSEN = "Use a larger tolerance"
_REASONS = {
    Status.TRIALS_FAILED: "even at {finest}, {failure}",
    Status.NOT_CONVERGING: "its mean has not begun to settle by {finest}. The payoff may have no "
    "limit as the step shrinks, or the model may need a scheme that is stable at longer steps.",
    Status.TOO_BIASED: "its bias is still too large at {finest}. " + _LOOSEN + ".",
    Status.NEVER_VARIED: "it was the same in all {trials:,} trials, and nothing shows how far off "
    "a rarer trial could be. If it stands for a rare event, write it as a comparison, such as "
    "x > 0.",
    Status.TOO_MUCH_WORK: "it would take more than the limit of work. "
    + _LOOSEN
    + ", or raise estimate.max_core_hours.",
    Status.UNRESOLVED: "too few levels resolve the model, down to {finest}.{unresolved} Such "
    "levels can agree and all be wrong. Shorten end_time, or slow the model's fastest motion.",
    Status.SHARED_BIAS: "all levels share an error that no shorter step removes. {shared}",
    Status.HEAVY_TAIL: "a few very large trials carry its mean, and rarer ones may carry most of "
    "it. Estimate a payoff with a lighter tail, such as its logarithm, or a put for a call.",
    Status.DOUBTFUL_DERIVATIVE: "its derivative along the path cannot be trusted. {event_warnings}",
    Status.CHATTER: "it depends on an event that chatters, so it has no limit as the step "
    "shrinks. {event_warnings}",
}
_MORE_NODES = (
    "It is that of a quadrature rule. Give each integral(...) more nodes, or narrow its limits, or "
    "split it where the kernel has a peak or a jump."
)
_NEW_STORE = (
    "An earlier release began this store, and its levels neither refine their meshes nor add nodes "
    "to integrals. Use another --out, or --overwrite."
)
_UNLIKE = 1e4  # a ratio of two states' sizes
# A variance holds squares, and an error's standard error holds fourth powers. The limits leave
# room for the sum over the trials, and for deviations down to the rounding of the value.
_FOR_SQUARES, _FOR_FOURTH_POWERS = 1e135, 1e60


def summary_failure_notes(summary: xr.Dataset) -> Iterator[str]:
    if note := summary.attrs.get(FAULT_WARNING):
        yield note
    yield from summary.attrs.get("warnings", ())
    if quantities.is_estimate(summary):
        yield from _unmet_notes(summary)
        yield from _rare_notes(summary)
        yield from _unchecked_notes(summary)
        return
    yield from _divergence_notes(summary)
    yield from _taming_notes(summary)
    yield from _bias_notes(summary)
    yield from _unit_notes(summary)


def case_failure_notes(name: str, summary: xr.Dataset) -> Iterator[str]:
    return (f"In cases.{name}: {note}" if name else note for note in summary_failure_notes(summary))


def failure_notes(tree: xr.DataTree) -> Iterator[str]:
    for name, summary in case_summaries(tree):
        yield from case_failure_notes(name, summary)


def require_tolerance(tree: xr.DataTree, location: str) -> None:
    """Raise RunError if the store is an estimate's, and some value missed its tolerance."""
    for name, summary in case_summaries(tree):
        for note in _unmet_notes(summary) if quantities.is_estimate(summary) else ():
            where = f"in cases.{name}, " if name else ""
            raise RunError(f"{where}t{note[1:]} All that was found is in {location}.")


def _trials(summary: xr.Dataset) -> int:
    return summary.attrs["trials"] * sweeps.point_count(summary)


def _by_step(summary: xr.Dataset, counts: xr.DataArray) -> str:
    """Return the end of a sentence on these counts of one scheme's trials."""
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
    excess = excess.where(excess**2 > np.finfo(float).tiny)  # or the variances have vanished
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


def _unmet_notes(summary: xr.Dataset) -> Iterator[str]:
    facts = {
        "finest": f"the finest step within reach ({step_text(summary['level_step'].values[-1])})",
        "trials": summary.attrs["trials"],
        "failure": summary.attrs.get("failure"),
        "shared": _MORE_NODES if summary.attrs.get("refines") else _NEW_STORE,
        "event_warnings": " ".join(summary.attrs.get("warnings", ())),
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


def _unchecked_notes(summary: xr.Dataset) -> Iterator[str]:
    if "refines" not in summary.attrs:
        yield (
            "An earlier release made this estimate, and did not check that its levels resolve the "
            "model. To check it, run the same command again."
        )


def _rare_notes(summary: xr.Dataset) -> Iterator[str]:
    for index, option in enumerate(summary["option"].values):
        at = summary.isel(option=index)
        if (points := at["never_varied"] & (at["outcome"] == Status.MET)).any():
            yield (
                f"The payoff {option} was the same in every trial. Its error allows for an event "
                "too rare to have come up, and a smaller tolerance would search longer for one."
                + sweeps.affected_points(summary, points)
            )


def _unit_notes(summary: xr.Dataset) -> Iterator[str]:
    """Yield warnings on what other units would change, at the shown times and the finest step."""
    at = summary.isel(
        time=slice(quantities.shown_times(summary).start, None),
        step=int(summary["step"].values.argmin()),
    )
    states = _sizes(at, at["state_mean"], np.sqrt(at["state_variance"].values), "component")
    limit = _FOR_FOURTH_POWERS if "rmse" in at else _FOR_SQUARES
    yield from _extreme_notes("state", at["component"], states, limit)
    if "option" in at.dims:
        payoffs = _sizes(at, at["option_value"], at["option_stderr"].values, "option")
        yield from _extreme_notes("payoff", at["option"], payoffs, _FOR_SQUARES)
    if "rmse" in at and (at["rmse"].values > 0).any():
        yield from _unlike_notes(at["component"], states)


def _sizes(at: xr.Dataset, mean: xr.DataArray, spread: Floats, along: str) -> Floats:
    """Return sizes as (point, state or payoff), or NaN for one that is 0 or always diverged."""
    size = mean.copy(data=np.fmax(abs(mean.values), np.where(spread < np.inf, spread, 0.0)))
    sizes = sweeps.by_point(at, size.transpose(..., "scheme", along))
    by_scheme = np.fmax.reduce(sizes.reshape(len(sizes), -1, *sizes.shape[-2:]), axis=1)
    return np.fmin.reduce(np.where(by_scheme > 0, by_scheme, np.nan), axis=1)


def _extreme_notes(kind: str, names: xr.DataArray, sizes: Floats, limit: float) -> Iterator[str]:
    for point, index in np.argwhere((sizes > limit) | (sizes < 1 / limit))[:1]:
        size = sizes[point, index]
        yield (
            f"The {kind} {names.values[index]} is about {size:.0e}, so its powers may "
            f"{'overflow' if size > 1 else 'vanish'} in floating point. Do not trust its "
            "variance, errors or standard errors. If that size is meant, change its unit to bring "
            "it nearer to 1."
        )


def _unlike_notes(names: xr.DataArray, sizes: Floats) -> Iterator[str]:
    spans = np.log10(np.fmax.reduce(sizes, axis=1)) - np.log10(np.fmin.reduce(sizes, axis=1))
    if (spans > np.log10(_UNLIKE)).any():
        widest = sizes[np.nanargmax(spans)]
        large, small = np.nanargmax(widest), np.nanargmin(widest)
        yield (
            f"The error is one distance over all recorded states, but {names.values[large]} is "
            f"about {widest[large]:.0e} and {names.values[small]} about {widest[small]:.0e}. So "
            f"the errors and orders may say nothing about {names.values[small]}. To measure one "
            "state, list it alone in simulation.record, or use units that make the sizes alike."
        )
