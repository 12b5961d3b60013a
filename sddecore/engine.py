"""What `pipeline` uses to plan and run simulations. It is private to this project."""

from sddecore.jit.elementary import ARITHMETIC
from sddecore.jit.values import LANES
from sddecore.kernels.normals import MAX_SEED, MAX_TRIALS, STREAM
from sddecore.meshes import mesh
from sddecore.meshes.cautions import cautions
from sddecore.meshes.discretisation import Discretisation, Run
from sddecore.meshes.settings import SIMULATION_KEYS, Settings, read_settings
from sddecore.runtime.cost import trial_seconds
from sddecore.runtime.program import Program
from sddecore.runtime.simulator import Outcome, Seconds, Simulator
from sddecore.schemes.advice import divergence_advice, taming_advice
from sddecore.schemes.formula import formula
from sddecore.schemes.names import SCHEMES, Scheme, read_scheme
from sddecore.schemes.steppers import STEPPERS
