"""Figures of a store. Each function takes the opened tree, or a case's group, and an axes.

The names below are the public interface. The submodules are private.
"""

from pipeline.plots.errors import error_by_cost, error_by_step, error_by_time
from pipeline.plots.options import option_by_step, option_by_trials
from pipeline.plots.outputs import firing_intervals, output, output_by_parameter
from pipeline.plots.paths import sample_paths
from pipeline.plots.sweeps import option_by_parameter

__all__ = [
    "error_by_cost",
    "error_by_step",
    "error_by_time",
    "firing_intervals",
    "option_by_parameter",
    "option_by_step",
    "option_by_trials",
    "output",
    "output_by_parameter",
    "sample_paths",
]
