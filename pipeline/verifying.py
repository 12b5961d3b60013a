"""Checks a store's chunks against their checksums, and a sample of its trials by recomputing."""

import json
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from distributed import Client

from pipeline.dispatch import results
from pipeline.errors import DamagedData
from pipeline.progress import Progress
from pipeline.running import jobs_of
from pipeline.shards import Job, engine_for
from pipeline.store import lifecycle
from pipeline.store.chunks import METADATA
from pipeline.store.layout import TIMING, document, join
from pipeline.store.snapshot import Snapshot
from pipeline.variables import trial_variables


@dataclass
class Findings:
    problems: list[str] = field(default_factory=list)
    bad_shards: list[tuple[str, int]] = field(default_factory=list)
    checked: int = 0
    recomputed: int = 0


def verify(client: Client, store: Snapshot, sample: int, progress: Progress) -> Findings:
    """`sample` trials of each case are recomputed, spread evenly from the first to the last."""
    findings = Findings(problems=list(_layout_problems(store)))
    with progress.stage("Verifying", store.trials * len(store.shard_sizes)) as advance:
        for case, job in jobs_of(store).items():
            if join(case, "done") not in store.metadata:
                continue
            names = list(trial_variables(store.study.cases[case]))
            chosen = np.unique(np.rint(np.linspace(0, store.trials - 1, min(sample, store.trials))))
            calls = (
                (job, shard, names, _within(chosen, store.trials_of(case, shard)))
                for shard in store.shards_of(case, range(store.trials))
            )
            for (_, shard, _, _), found in results(client, verify_shard, calls, in_order=True):
                findings.problems += found.problems
                findings.bad_shards += found.bad_shards
                findings.checked += found.checked
                findings.recomputed += found.recomputed
                advance(len(store.trials_of(case, shard)))
    return findings


def _within(chosen: np.ndarray, trials: range) -> list[int]:
    start, stop = np.searchsorted(chosen, [trials.start, trials.stop])
    return [int(trial) for trial in chosen[start:stop]]


def verify_shard(job: Job, shard: int, names: list[str], sample: list[int]) -> Findings:
    store, findings = job.snapshot(), Findings()
    trials = store.trials_of(job.case, shard)
    mark = store.chunks(job.case, "done").key(shard)
    if not store.has_summary and store.files.read(mark) is None:
        return findings  # not simulated yet
    try:
        done = int(store.read(job.case, "done", shard).sum())
        if store.has_summary and done < len(trials):
            raise DamagedData(f"{mark} lacks some of its trials")
        stored = store.read_shard(job.case, shard, names, upto=trials.start + done)
        store.read(job.case, join(TIMING, "seconds"), shard)
        findings.checked = done
        for trial in (x for x in sample if x < trials.start + done):
            fresh, _ = engine_for(job, store).simulate(range(trial, trial + 1))
            findings.recomputed += 1
            for name, values in fresh.items():
                if not np.array_equal(
                    values[0], stored[name][trial - trials.start], equal_nan=True
                ):
                    raise DamagedData(
                        f"{join(job.case, name)} of trial {trial} is not what recomputing gives "
                        "(another kind of processor or other library versions can also do this)"
                    )
    except DamagedData as damage:
        findings.problems.append(str(damage))
        findings.bad_shards.append((job.case, shard))
    return findings


def _layout_problems(store: Snapshot) -> Iterator[str]:
    """Faults in all that is not a shard: metadata, coordinates and summaries."""
    for path, node in store.metadata.items():
        # A run that was cut short may have left documents that are ahead of the root's.
        if store.has_summary and not _same_json(
            store.files.read(join(path, METADATA)), document(store.metadata, path)
        ):
            yield f"{join(path, METADATA)} is missing or damaged"
        dimensions = node.get("dimension_names") or []
        is_sharded = (
            dimensions[:1] in (["trial"], ["shard"]) and path.split("/")[-1] != dimensions[0]
        )
        if node["node_type"] == "array" and not is_sharded:
            for index in range(store.chunks("", path).count):
                try:
                    store.read("", path, index)
                except DamagedData as damage:
                    yield str(damage)


def _same_json(content: bytes | None, expected: bytes) -> bool:
    try:
        return bool(json.loads(content or b"") == json.loads(expected))
    except ValueError:
        return False


def discard(store: Snapshot, findings: Findings) -> None:
    """Mend the layout and mark the bad shards as not done, so that a run computes them again."""
    lifecycle.reopen(store.files)
    with lifecycle.writing_to(store.files):
        for case, shard in findings.bad_shards:
            store.files.delete(store.chunks(case, "done").key(shard))
