"""Says why some of a summary's statistics are NaN."""

from collections.abc import Iterator

import xarray as xr

from pipeline.results.opening import case_summaries
from sddecore.engine import SCHEMES, Scheme
from sddecore.wording import step_text


def _advice(scheme: Scheme) -> str:
    taming = f" or {scheme}-tamed" if f"{scheme}-tamed" in SCHEMES else ""
    return (
        f"Against overflow, try a shorter step{taming}. A root or logarithm of a negative state "
        "is NaN at any step: guard it, as in sqrt(max(x, 0))."
    )


def summary_failure_notes(summary: xr.Dataset) -> Iterator[str]:
    """Why some statistics are NaN."""
    trials, diverged = summary.attrs["trials"], summary["diverged"]
    for scheme, counts in zip(summary["scheme"].values, diverged.values, strict=True):
        by_step = zip(counts, summary["step"].values, strict=True)
        if places := [f"{count:,} at step {step_text(step)}" for count, step in by_step if count]:
            yield (
                f"Under {scheme}, trials diverged: {', '.join(places)}, of {trials:,}. The "
                "statistics and payoffs that they touch are NaN. " + _advice(SCHEMES[scheme])
            )
    if count := int(summary.get("diverged_references", 0)):
        yield f"A reference diverged in {count:,} of {trials:,} trials, so its errors are NaN."
    if "option_value" in summary:
        undefined = (summary["option_value"].isnull() & (diverged == 0)).any(["scheme", "step"])
        for option in summary["option"].values[undefined.values]:
            yield f"The payoff {option} is not finite in some trials, so its value is NaN."


def failure_notes(tree: xr.DataTree) -> Iterator[str]:
    for name, summary in case_summaries(tree):
        for note in summary_failure_notes(summary):
            yield f"In cases.{name}: {note}" if name else note
