"""Released stores whose trials this release computes differently, because it mends a fault."""

import json
from contextlib import suppress

from pipeline.errors import RunError
from pipeline.store.snapshot import Snapshot
from sddecore.engine import corrected_faults
from sddecore.errors import InputError

_LAST_FAULTY_FORMAT = 2
_SIGNS_IN_A_STUDY = ('"when"', "-implicit")  # without these, a study need not be read at all


def fault_notes(store: Snapshot) -> dict[str, str]:
    """Return a warning for each case whose stored trials may be wrong."""
    text, notes = store.attributes.get("study", ""), {}
    if store.version > _LAST_FAULTY_FORMAT or not any(x in text for x in _SIGNS_IN_A_STUDY):
        return {}
    with suppress(InputError, RunError, json.JSONDecodeError):  # a damaged store still opens
        for name in store.cases:
            case = store.case(name)
            if faults := corrected_faults(case.model.equation, case.settings):
                notes[name] = (
                    "The stored numbers may be wrong, because in the release that made them "
                    f"{', and '.join(faults)}. Run the study into a new store."
                )
    return notes


def check_uncorrected(store: Snapshot) -> None:
    """Refuse to compute a trial that would not match those in the store."""
    for note in fault_notes(store).values():
        raise InputError(
            f"{store.files.location} cannot take or repeat trials of this release. {note}"
        )
