"""The sketch of given gradients, and the projector for TRAK."""

from types import SimpleNamespace

import pytest
import torch
from torch import nn

import torchsketch as ts
from torchsketch.gradients import TrakProjector, sketch_gradients

import oracle
from cases import every_class
from memory import peak_megabytes


@every_class
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float64], ids=str)
def test_parts_are_sketched_as_their_concatenation(make, dtype):
    parts = {
        name: torch.randn(3, *shape).to(dtype) for name, shape in {"a": (4, 5), "b": (), "c": (0,), "d": (9,)}.items()
    }
    S = make(30, 8)
    expected = oracle.apply(
        oracle.matrix(S), torch.cat([part.reshape(3, part[0].numel()) for part in parts.values()], 1)
    )
    oracle.assert_close(sketch_gradients(S, parts, batched=True), expected)
    oracle.assert_close(sketch_gradients(S, (part[1] for part in parts.values())), expected[1])
    with pytest.raises(ValueError, match="90 coordinates"):
        sketch_gradients(S, parts)


def test_sparse_gradients_and_one_that_is_missing():
    parts, S = {"a": torch.randn(2, 3), "b": torch.randn(2, 4, 5).relu()}, ts.BlockSRHT(23, 8)
    expected = sketch_gradients(S, parts, batched=True)
    torch.testing.assert_close(sketch_gradients(S, parts | {"b": parts["b"].to_sparse(2)}, batched=True), expected)
    with pytest.raises(ValueError, match=r"gradients\['b'\] is None"):
        sketch_gradients(S, parts | {"b": None})


def test_small_gradients_share_a_launch(monkeypatch):
    monkeypatch.setattr("torchsketch.gradients.sketching.SMALL", 100)
    parts, calls = [*torch.randn(200, 8), torch.randn(150).half(), *torch.randn(50, 8)], []
    S = ts.BlockSRHT(2150, 8)
    monkeypatch.setattr(S, "multiply", lambda x, multiply=S.multiply, **place: calls.append(1) or multiply(x, **place))
    oracle.assert_close(sketch_gradients(S, parts), oracle.apply(oracle.matrix(S), torch.cat(parts)))
    assert len(calls) == 3


def test_each_model_has_its_own_matrix():
    projector, x = TrakProjector(100, 16, seed=3), torch.eye(100)
    first, second, again = (projector.project(x, model_id) for model_id in (0, 1, 0))
    assert torch.equal(first, again) and not torch.equal(first, second) and (first.abs() == 1).all()


@pytest.mark.parametrize("sketch", [ts.RademacherJL, ts.BlockSRHT])
def test_trak_scores_match_those_without_a_projection(sketch, tmp_path):
    """512 outputs span the model's 63 parameters, so the scores differ by rounding and TRAK's ridge only."""
    trak = pytest.importorskip("trak")
    model, train = nn.Sequential(nn.Linear(20, 3)), (torch.randn(200, 20), torch.randint(3, (200,)))

    def scores(projector, folder, width):
        traker = trak.TRAKer(
            model,
            "image_classification",
            200,
            save_dir=tmp_path / folder,
            device="cpu",
            projector=projector,
            proj_dim=width,
            use_half_precision=False,
            lambda_reg=1e-3 * (width if width > 63 else 1),
        )
        traker.load_checkpoint(model.state_dict(), model_id=0)
        traker.featurize(train, num_samples=200)
        traker.finalize_features()
        traker.start_scoring_checkpoint("test", model.state_dict(), model_id=0, num_targets=10)
        traker.score((train[0][:10], train[1][:10]), num_samples=10)
        return torch.tensor(traker.finalize_scores("test")).flatten()

    exact = SimpleNamespace(  # TRAK's own NoOpProjector needs CUDA
        proj_dim=63,
        proj_type="identity",
        project=lambda grads, model_id: torch.cat([part.flatten(1) for part in grads.values()], 1),
        free_memory=lambda: None,
    )
    found = torch.stack([scores(TrakProjector(63, 512, sketch=sketch), "ours", 512), scores(exact, "exact", 63)])
    assert found.corrcoef()[0, 1] > 0.99


def test_82_million_coordinates_need_little_memory():
    """The shapes of distilgpt2. The last notebook runs the model itself."""
    setup = "parts = [torch.ones(50257, 768), *(torch.ones(768, 3072) for _ in range(18))]"
    (extra,) = peak_megabytes(setup, "ts.gradients.sketch_gradients(ts.SparseJL(81_064_704, 4096), parts)")
    assert extra < 200
