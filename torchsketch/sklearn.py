"""A scikit-learn transformer. It needs the ``sklearn`` extra."""

import numbers
import warnings
from typing import Any, Self

import numpy as np
import scipy.sparse
import torch
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.exceptions import DataDimensionalityWarning
from sklearn.utils.validation import check_array, check_is_fitted, check_random_state, validate_data
from torch import Tensor

from .arguments import choice, integer
from .kernels.tiles import TILE
from .sizing import Promise
from .sketches.base import Sketch
from .sketches.circulant import CirculantJL
from .sketches.dense import GaussianJL, RademacherJL
from .sketches.hadamard import SRHT, ExplicitJL, RandomRotation
from .sketches.sparse import CountSketch, SparseJL

METHODS: dict[str, Any] = {
    "sparse": SparseJL,
    "countsketch": CountSketch,
    "srht": SRHT,
    "circulant": CirculantJL,
    "gaussian": GaussianJL,
    "rademacher": RademacherJL,
    "explicit": ExplicitJL,
}
ACCEPTED = {"accept_sparse": ["csr", "csc", "coo"], "dtype": [np.float64, np.float32]}


def _tensor(X: Any) -> Tensor:
    if scipy.sparse.issparse(X):
        X = X.tocoo()
        indices = torch.from_numpy(np.stack([X.row, X.col]))
        return torch.sparse_coo_tensor(indices, _tensor(X.data), X.shape, check_invariants=True)
    usable = X.flags.writeable and min(X.strides) >= 0 and not any(stride % X.itemsize for stride in X.strides)
    return torch.from_numpy(X if usable else X.copy())


class RandomProjection(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """Reduce the number of features with a sketch. Input may be sparse; output is dense.

    Args:
        n_components: The width, or ``"auto"`` for one that keeps all squared distances among the samples
            given to ``fit`` within ``1 ± eps``, 99 times in 100. If that would need more features than
            there are, ``fit`` warns and uses a rotation.
        method: ``"sparse"``, ``"countsketch"``, ``"srht"``, ``"circulant"``, ``"gaussian"``,
            ``"rademacher"`` or ``"explicit"``.
        random_state: An integer is the sketch's seed.

    Attributes:
        sketch_: The fitted :class:`torchsketch.Sketch`.
        n_components_: Its width.

    >>> from torchsketch.sklearn import RandomProjection
    >>> RandomProjection(eps=0.5, random_state=0).fit_transform(torch.randn(20, 3000).numpy()).shape
    (20, 197)
    """

    def __init__(
        self, n_components: int | str = "auto", *, method: str = "sparse", eps: float = 0.1, random_state: Any = None
    ) -> None:
        self.n_components, self.method, self.eps, self.random_state = n_components, method, eps, random_state

    def _build(self, samples: int, features: int, seed: int) -> Sketch:
        kind = METHODS[choice("method", self.method, tuple(METHODS))]
        if self.n_components != "auto":
            return kind(features, integer("n_components", self.n_components), seed=seed, device="cpu")
        sizes = kind._sizes(features, Promise(self.eps, 0.01, samples))
        if sizes["out_features"] <= features:
            return kind(features, **sizes, seed=seed, device="cpu")
        warnings.warn(
            f"eps={self.eps} on {samples} samples needs {sizes['out_features']} components, and there are only "
            f"{features} features. The data is rotated, not reduced",
            DataDimensionalityWarning,
            stacklevel=3,
        )
        return RandomRotation(features, seed=seed, device="cpu")

    def fit(self, X: Any, y: Any = None) -> Self:
        samples, features = validate_data(self, X, **ACCEPTED).shape
        seed = self.random_state
        if not isinstance(seed, numbers.Integral):
            seed = check_random_state(seed).randint(2**63, dtype=np.uint64)
        self.sketch_ = self._build(samples, features, int(seed))
        self.n_components_ = self._n_features_out = self.sketch_.out_features
        self._inverse_gram: Tensor | None = None
        return self

    def transform(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        return self.sketch_(_tensor(validate_data(self, X, reset=False, **ACCEPTED))).numpy()

    def inverse_transform(self, X: Any) -> np.ndarray:
        """Apply the pseudo-inverse, ``S.T @ pinv(S @ S.T)``. The small factor is computed once."""
        check_is_fitted(self)
        y, S = _tensor(check_array(X, **ACCEPTED)).to_dense(), self.sketch_
        S._axis(y, S.out_features, "n_components")
        if self._inverse_gram is None:
            units = torch.eye(S.out_features, dtype=torch.float64).split(max(TILE // S.in_features, 1))
            self._inverse_gram = torch.linalg.pinv(torch.cat([S(S.adjoint(part)) for part in units]), hermitian=True)
        return S.adjoint(y.double() @ self._inverse_gram).to(y.dtype).numpy()

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
