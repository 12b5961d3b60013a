"""The public face of a study."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any

from pipeline.study.checking import CheckedStudy, load_study, written_study
from sddecore.errors import InputError, shown
from sddecore.frontend import folder_path, plain, with_lists
from sddecore.wording import counted, shortened


class Study:
    """A study that has been checked and is ready for `run`.

    A study is a model together with the schemes, the steps, the payoffs and the number of trials.
    Build one with `load` or `from_dict`. It cannot be changed afterwards. In a notebook it shows
    its equations and its plan, which says how much work, memory and disk a run will take.

    Example:
        ```python
        study = pipeline.Study.load("digital-option")
        print(study)
        ```
    """

    def __init__(self, checked: CheckedStudy) -> None:
        if not isinstance(checked, CheckedStudy):
            raise InputError("Build a Study with Study.load(file) or Study.from_dict(table).")
        self._checked = checked

    @classmethod
    def load(cls, name: str | os.PathLike[str]) -> Study:
        """Read a study from a TOML file, and check it.

        Args:
            name: The path of the file, or the name of a study that `sdde studies` lists.

        Returns:
            The checked study.

        Raises:
            InputError: The file cannot be read, or a key or its value is wrong.

        Example:
            ```python
            study = pipeline.Study.load("first-passage")
            ```
        """
        return cls(load_study(name))

    @classmethod
    def from_dict(cls, table: Mapping[str, Any], *, folder: str | os.PathLike[str] = ".") -> Study:
        """Build a study from a dict that has the keys of a study file.

        Args:
            table: The keys and their values. The value of "model" may be a `sddecore.Model`.
            folder: The folder that holds any data files that the table names.

        Returns:
            The checked study.

        Raises:
            InputError: A key or its value is wrong. The message says how to fix it.

        Example:
            ```python
            study = pipeline.Study.from_dict({
                "trials": 1000,
                "model": {"state": "x", "end_time": 4, "history": 1,
                          "drift": {"f": "-x(t - 1)"}, "noise": {"g": 0.1}},
                "simulation": {"schemes": ["em-li"], "steps": [0.1, 0.05]},
                "payoffs": {"lowest": "path_min(x)"},
            })
            ```
        """
        return cls(written_study(table, folder_path(folder)))

    def to_dict(self) -> dict[str, Any]:
        """Give the study as a dict, which you can change and pass to `from_dict` or `run`.

        Returns:
            A dict that needs no other file. It holds text, numbers and lists, except that data of
            more than 10,000 numbers, such as a large network's weights, is a read-only array.

        Example:
            ```python
            table = pipeline.Study.load("first-passage").to_dict()
            table["model"]["drift"]["f"] = 2
            faster = pipeline.Study.from_dict(table)
            ```
        """
        return dict(with_lists(plain(self._checked.table)))

    def __reduce__(self) -> tuple[Any, ...]:
        return Study.from_dict, (self._checked.table,)

    def __repr__(self) -> str:
        title = f" {shown(self._checked.title)}" if self._checked.title else ""
        return f"<Study{title}: {self._outline()}>"

    def _repr_html_(self) -> str:
        from pipeline.preview.plans import study_html  # it needs zarr, which is slow to import

        title = shortened(self._checked.title, 200) or "Study"
        return study_html(self._checked, f"{title}: {self._outline()}")

    def _outline(self) -> str:
        study = self._checked
        case = next(iter(study.cases.values()))
        schemes, points = case.settings.schemes, len(case.model.equation.points)
        if study.tolerance:
            parts = [f"tolerance {study.tolerance:g}"]
        else:
            names = " and ".join(map(str, schemes)) if len(schemes) < 3 else ""
            steps = counted(len(case.settings.steps), "step size")
            parts = [counted(study.trials, "trial"), names or f"{len(schemes)} schemes", steps]
        parts += [counted(points, "sweep point")] * bool(case.model.equation.sweep)
        parts += [counted(len(study.cases), "case")] * bool(case.name)
        parts += [counted(len(case.payoffs), "payoff")] * bool(case.payoffs)
        parts += [counted(len(case.outputs), "output")] * bool(case.outputs)
        return ", ".join(parts)


StudyLike = Study | Mapping[str, Any] | str | os.PathLike[str]


def as_source(study: StudyLike) -> Mapping[str, Any] | str | os.PathLike[str]:
    return study.to_dict() if isinstance(study, Study) else study
