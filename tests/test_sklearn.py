"""The scikit-learn transformer."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
from sklearn.datasets import load_digits
from sklearn.exceptions import DataDimensionalityWarning
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

import torchsketch as ts
from torchsketch.sklearn import METHODS, RandomProjection

import oracle


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "estimator", [RandomProjection(), RandomProjection(2), RandomProjection(1, method="srht")], ids=str
)
def test_check_estimator(estimator):
    assert {result["status"] for result in check_estimator(estimator)} <= {"passed", "skipped"}


@pytest.mark.parametrize("method", METHODS)
def test_every_input_and_the_pseudo_inverse(method):
    X = torch.randn(12, 40, dtype=torch.float64).relu().numpy()
    model = RandomProjection(10, method=method, random_state=3).fit(X)
    M = oracle.matrix(METHODS[method](40, 10, seed=3)).numpy()
    for given in (X, X.tolist(), np.asfortranarray(X), scipy.sparse.csr_array(X), scipy.sparse.lil_matrix(X)):
        np.testing.assert_allclose(model.transform(given), X @ M.T, atol=1e-12)
    np.testing.assert_allclose(model.transform(X[::-1]), X[::-1] @ M.T, atol=1e-12)
    np.testing.assert_allclose(model.inverse_transform(X[:, :10]), X[:, :10] @ np.linalg.pinv(M).T, atol=1e-9)


def test_pandas_in_and_out():
    frame = pd.DataFrame(np.eye(3, dtype=np.float32), columns=["a", "b", "c"], index=[7, 8, 9])
    model = RandomProjection(2).set_output(transform="pandas")
    found = model.fit_transform(frame)
    assert list(found) == list(model.get_feature_names_out()) == ["randomprojection0", "randomprojection1"]
    assert list(found.index) == [7, 8, 9] and list(model.feature_names_in_) == ["a", "b", "c"]


def test_auto_keeps_its_promise_or_says_why_not():
    X = torch.randn(30, 2000)
    model = RandomProjection(eps=0.4, random_state=0).fit(X.numpy())
    assert model.n_components_ < 400 and ts.pairwise_distortion(model.sketch_, X).worst < 0.4
    with pytest.warns(DataDimensionalityWarning, match="only 2000 features"):
        assert RandomProjection().fit(X.numpy()).n_components_ == 2000


def test_a_grid_search_over_a_pipeline():
    pipeline = make_pipeline(RandomProjection(random_state=0), KNeighborsClassifier())
    grid = {"randomprojection__n_components": [2, 32], "randomprojection__method": ["sparse", "srht"]}
    search = GridSearchCV(pipeline, grid, cv=2).fit(*load_digits(return_X_y=True))
    assert search.best_params_["randomprojection__n_components"] == 32 and search.best_score_ > 0.85
