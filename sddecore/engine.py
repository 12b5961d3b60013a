"""What `pipeline` uses to plan and run simulations. It is private to this project."""

from sddecore.jit.elementary import ARITHMETIC
from sddecore.jit.values import LANES
from sddecore.kernels.normals import MAX_SEED, MAX_TRIALS, STREAM
from sddecore.kernels.record import BY_RUN, Block, Labelled, Record, Variable
from sddecore.kernels.skeleton import Skeleton
from sddecore.kernels.sobol import MOST_SOBOL_TRIALS, SCRAMBLES
from sddecore.kernels.symptoms import Symptom
from sddecore.kernels.trial import FAILURES, Failure, causes_of_failure
from sddecore.meshes import mesh
from sddecore.meshes.cautions import cautions, wall_cautions
from sddecore.meshes.discretisation import Discretisation, Run, why_not_continued
from sddecore.meshes.grids import Mesh
from sddecore.meshes.grouping import PointGroup, equal_rows, mesh_columns, point_groups
from sddecore.meshes.refinement import Refinement, may_hide_a_switch, refinement_of
from sddecore.meshes.sampling import Times, in_chunks
from sddecore.meshes.settings import SIMULATION_KEYS, Settings, can_fail, read_settings
from sddecore.records.advice import (
    divergence_advice,
    failure_advice,
    symptom_warnings,
    taming_advice,
)
from sddecore.records.derivatives import (
    DERIVATIVE_VARIABLES,
    Doubt,
    doubt_warnings,
    doubts_behind,
    doubts_by_point,
    unmeasured_biases,
)
from sddecore.records.moments import Moments, sample_sizes
from sddecore.records.output import OUTPUTS, Output
from sddecore.records.outputs import output_expressions, read_outputs
from sddecore.records.standard import States, standard_records
from sddecore.runtime.corrections import corrected_faults
from sddecore.runtime.cost import trial_seconds
from sddecore.runtime.outcome import Outcome, Seconds
from sddecore.runtime.passage import Passage
from sddecore.runtime.program import Program, lanes_for
from sddecore.runtime.regularity import (
    Magnitude,
    WeakOrder,
    default_scheme,
    is_continuous,
    magnitudes,
    weak_order,
    with_straight_lookup,
)
from sddecore.runtime.resolution import (
    FAULT_WORDS,
    PROBE_TRIALS,
    Fault,
    Probe,
    Verdict,
    events_behind,
    symptoms_by_point,
)
from sddecore.runtime.sharing import SharedCode
from sddecore.runtime.simulator import Simulator
from sddecore.schemes.formula import formula
from sddecore.schemes.names import Scheme, as_run, known_schemes, read_scheme
