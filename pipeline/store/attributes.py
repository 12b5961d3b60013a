"""The attributes of a root and of a case, from which all of a store's layout follows."""

import json
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

from pipeline.planning.sharding import Sharding
from pipeline.study.checking import Case, CheckedStudy, fingerprint
from sddecore.frontend import without_arrays

_SHARED_WITH_CASES = "format", "format_version", "random_stream", "arithmetic", "versions"


def with_study(
    attributes: Mapping[str, Any], study: CheckedStudy, shardings: Mapping[str, Sharding]
) -> dict[str, Any]:
    return with_shardings(
        {**attributes, **study_attributes(study.table, study.canonical)}, shardings
    )


def with_shardings(
    attributes: Mapping[str, Any], shardings: Mapping[str, Sharding]
) -> dict[str, Any]:
    rest: Any = [asdict(sharding) for sharding in shardings.values()]
    sizes = [fields.pop("size") for fields in rest]
    if "" in shardings:
        own, rest = {"shard_size": sizes[0]}, rest[0]
    else:
        own = {"cases": list(shardings), "shard_size": sizes}
    if attributes["format_version"] > 1:
        own["sharding"] = json.dumps(rest)
    return {**attributes, **own}


def shardings_in(attributes: Mapping[str, Any]) -> dict[str, Sharding]:
    """By case, in the study's order."""
    names, sizes = attributes.get("cases", [""]), attributes["shard_size"]
    if attributes["format_version"] == 1:
        rest: Any = [{}] * len(names) if "cases" in attributes else {}
    else:
        rest = json.loads(attributes["sharding"])
    if "cases" not in attributes:
        sizes, rest = [sizes], [rest]
    return {
        name: Sharding(size, **{k: _hashable(x) for k, x in fields.items()})
        for name, size, fields in zip(names, sizes, rest, strict=True)
    }


def case_attributes(
    root: Mapping[str, Any], case: Case, trials: int, sharding: Sharding
) -> dict[str, Any]:
    """Those of a store of this case alone."""
    own = {name: root[name] for name in _SHARED_WITH_CASES if name in root}
    if root["format_version"] == 1:
        own.pop("arithmetic", None)  # there, it is a note of the user's
    own |= study_attributes(case.table | {"trials": trials}, case.canonical)
    return with_shardings(own, {"": sharding}) | {"case": case.name}


def study_attributes(table: dict[str, Any], canonical: Mapping[str, Any]) -> dict[str, Any]:
    return {
        "study": json.dumps(without_arrays(table)[0]),
        "fingerprint": fingerprint(canonical),
        "seed": table["seed"],
        "trials": table.get("trials"),
    }


def _hashable(value: Any) -> Any:
    return tuple(value) if isinstance(value, list) else value
