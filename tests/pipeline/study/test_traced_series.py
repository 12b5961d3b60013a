"""A traced np.interp must give the study that the first release stored."""

import numpy as np

from pipeline.study.checking import fingerprint, load_study
from sddecore import Model


def test_a_series_that_fits_as_text_keeps_its_fingerprint():
    times, values = np.arange(300) / 256, np.arange(300.0) % 7
    model = Model.from_functions(
        state="x", end_time=1, history=1, drift=lambda t, x: np.interp(t, times, values) - x
    )
    study = load_study({"model": model, "simulation": {"schemes": "em-li", "steps": 0.125}})
    assert fingerprint(study.canonical).startswith("a304dfaee27879bb60a95680")
