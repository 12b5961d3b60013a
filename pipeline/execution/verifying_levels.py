"""Verifies and repairs the store of an estimate, a level at a time."""

from contextlib import nullcontext
from dataclasses import dataclass, field

from pipeline.clusters.supply import Pool
from pipeline.execution import verifying
from pipeline.execution.estimating import estimate
from pipeline.execution.verifying import Findings
from pipeline.progress import Progress
from pipeline.store import estimates, lifecycle
from pipeline.store.estimates import Level, lost_parts
from pipeline.store.root import DamagedRoot
from pipeline.store.snapshot import Snapshot


@dataclass
class LevelFindings(Findings):
    bad_levels: dict[Level, Findings | None] = field(default_factory=dict)  # None: its root is lost


def verify(pool: Pool, root: Snapshot, sample: int, progress: Progress) -> LevelFindings:
    """`sample` stored trials of each level are recomputed."""
    findings = LevelFindings()
    for key in estimates.level_folders(root):
        path = estimates.level_path(*key)
        try:
            store = estimates.stored_level(root, key)
        except DamagedRoot:
            findings.problems.append(f"{path}/zarr.json is missing or damaged")
            findings.bad_levels[key] = None
            continue
        if store:
            progress.note(f"Verifying {path}: {store.trials:,} trials")
            found = verifying.verify(pool, store, sample, Progress(shown=False))
            findings.problems += [f"{path}/{problem}" for problem in found.problems]
            findings.bad_levels |= {key: found} if found.problems else {}
            findings.checked += found.checked
            findings.recomputed += found.recomputed
    if None not in findings.bad_levels.values():
        findings.problems += [x for x in lost_parts(root) if x not in findings.problems]
    return findings


def repair(pool: Pool, root: Snapshot, findings: Findings, progress: Progress) -> None:
    """An estimate that was finished is then made again, from the mended levels."""
    assert isinstance(findings, LevelFindings)
    estimates.reopen(root, root.study)
    for key, found in findings.bad_levels.items():
        files = estimates.level_files(root.files, *key)
        store = Snapshot.of(files) if found else lifecycle.restore_root(files)
        verifying.repair(pool, store, found or verifying.verify(pool, store, 0, progress), progress)
    if root.has_summary:
        estimate(root.study, root.files.location, lambda: nullcontext(pool), progress, None, False)
