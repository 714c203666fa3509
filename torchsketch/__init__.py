"""Random sketches as PyTorch layers. A sketch is a linear map named by a seed."""

from . import gradients, linalg
from .checks import Distortion, pairwise_distortion, subspace_distortion
from .chunks import sketch_chunks
from .ops import backend_for, use_backend
from .sketches.base import Sketch
from .sketches.circulant import CirculantJL
from .sketches.dense import GaussianJL, RademacherJL
from .sketches.hadamard import SRHT, ExplicitJL, RandomRotation, hadamard_transform
from .sketches.max_stable import MaxStable, precision_sampling
from .sketches.seeded import CheckpointError
from .sketches.sparse import CountSketch, SparseJL
from .streaming import RunningSketch

__version__ = "0.1.0"

__all__ = [
    "SRHT",
    "CheckpointError",
    "CirculantJL",
    "CountSketch",
    "Distortion",
    "ExplicitJL",
    "GaussianJL",
    "MaxStable",
    "RademacherJL",
    "RandomRotation",
    "RunningSketch",
    "Sketch",
    "SparseJL",
    "backend_for",
    "gradients",
    "hadamard_transform",
    "linalg",
    "pairwise_distortion",
    "precision_sampling",
    "sketch_chunks",
    "subspace_distortion",
    "use_backend",
]
