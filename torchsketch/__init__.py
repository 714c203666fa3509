"""Random sketches as PyTorch layers. A sketch is a linear map named by a seed."""

from .ops import backend_for, use_backend
from .sketches.base import Sketch
from .sketches.circulant import CirculantJL
from .sketches.dense import GaussianJL, RademacherJL
from .sketches.hadamard import SRHT, ExplicitJL, RandomRotation, hadamard_transform
from .sketches.max_stable import MaxStable, precision_sampling
from .sketches.seeded import CheckpointError
from .sketches.sparse import CountSketch, SparseJL

__version__ = "0.1.0"
