"""The mathematics of stochastic delay differential equations, for a batch of trials on one core.

The names below are the public interface. The submodules are private and may change.
"""

from sddecore.errors import AccuracyWarning, InputError
from sddecore.meshes.mesh import augmented_mesh
from sddecore.models.model import Model
from sddecore.paths import Paths
from sddecore.solving import solve

__version__ = "0.3.0"
__all__ = ["AccuracyWarning", "InputError", "Model", "Paths", "augmented_mesh", "solve"]
