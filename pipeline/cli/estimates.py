"""What `sdde plan` and `sdde status` print for a study with a tolerance."""

from collections.abc import Iterator

from pipeline.cli.model_lines import model_lines
from pipeline.estimate.levels import Ladder
from pipeline.execution.estimating import lost_parts, missed_values
from pipeline.store import estimates
from pipeline.store.snapshot import Snapshot
from pipeline.store.tally import Tally
from pipeline.study.checking import CheckedStudy
from pipeline.study.estimates import CORE_HOURS, set_aside
from pipeline.wording import duration_text, printable, size_text
from sddecore.wording import counted, step_text


def plan_lines(study: CheckedStudy, shard_size: object) -> Iterator[str]:
    ladders = {name: Ladder(case) for name, case in study.cases.items()}
    for name, ladder in ladders.items():
        trials = {level: ladder.first_trials(level) for level in ladder.first_levels}
        top, seconds = len(trials), sum(n * ladder.seconds(level) for level, n in trials.items())
        memory = ladder.plan(top).worker_bytes(ladder.sharding(top, 1, shard_size).size)
        yield from [f"\n== Case {name} =="] * bool(name)
        yield "Model, in Ito form"
        yield from (f"  {line}" for line in model_lines(ladder.case.model.equation))
        yield f"\nScheme:       {ladder.scheme}"
        yield (
            f"First round:  {sum(trials.values()):,} trials on {top} levels, with steps from "
            f"{step_text(ladder.step(1))} to {step_text(ladder.step(top))}"
        )
        yield f"Its work:     roughly {duration_text(seconds)} on one core"
        yield f"Its memory:   about {size_text(memory)} for each worker"
    hours = study.table["estimate"].get("max_core_hours", CORE_HOURS)
    yield (
        f"\nThe first round will show the work that a tolerance of {study.tolerance:g} needs. The "
        f"run stops there if that is more than {hours:g} hours on one core."
    )
    yield from filter(None, [set_aside(study.table, {x.scheme for x in ladders.values()})])


def status_lines(root: Snapshot) -> Iterator[str]:
    for key, level in estimates.stored_levels(root).items():
        done, total = Tally(level).done(""), level.trials_in_all(level.trials)
        path = printable(estimates.level_path(*key))
        yield f"{path}: {done:,} of {total:,} trials done ({100 * done // total}%)"
    tolerance = f"the tolerance of {root.study.tolerance:g}"
    if not root.has_summary:
        yield f"No estimate yet for {tolerance}: run again to finish. Levels may still grow."
    elif any(lost_parts(root)):
        yield "The store was finished, but has lost files since: run again to mend it."
    elif missed := missed_values(root):
        yield f"The summary is stored, but {counted(missed, 'value')} did not meet {tolerance}."
    else:
        yield f"The summary is stored, and meets {tolerance}."
