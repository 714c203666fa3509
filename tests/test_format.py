"""Format version 1: the matrix that a seed names, and what users have stored.

The files in ``format1`` are never regenerated. If one of these tests fails, the code is wrong.
"""

import json
from pathlib import Path

import pytest
import torch
from torch import nn

import torchsketch as ts

import oracle
from cases import ALL

FOLDER = Path(__file__).with_name("format1")
ANSWERS = json.loads((FOLDER / "answers.json").read_text())
SEED = 2**63 + 2026


def wave(*shape):
    return torch.arange(1, torch.Size(shape).numel() + 1, dtype=torch.float64).square().sin().view(shape)


def layers():
    """A checkpoint only loads if ``for_accuracy`` still picks the same sizes."""
    found = {name: make(300, 10) for name, make in ALL.items()}
    for kind in (ts.SparseJL, ts.CountSketch, ts.SRHT, ts.CirculantJL, ts.GaussianJL, ts.RademacherJL, ts.ExplicitJL):
        for name, target in {"vector": {}, "points": {"n_points": 3}, "subspace": {"subspace_dim": 2}}.items():
            found[f"{kind.__name__}-{name}"] = kind.for_accuracy(3000, eps=0.5, delta=0.1, **target)
    found["code-vector"] = ts.SparseJL.for_accuracy(3000, eps=0.5, delta=0.1, construction="code")
    found["MaxStable-vector"] = ts.MaxStable.for_accuracy(2**15, eps=0.5, delta=0.1, p=3)
    return nn.ModuleDict(found)


def streams(seed):
    return nn.ModuleDict(
        {
            "running": ts.RunningSketch(ts.MaxStable(2**40, 12, p=3, repeats=3, dim=0, seed=seed)),
            "lstsq": ts.linalg.StreamingLstsq(400, 3, eps=0.5, seed=seed),
            "svd": ts.linalg.StreamingSVD(400, 30, 2, seed=seed),
            "svd-eps": ts.linalg.StreamingSVD(400, 30, 1, eps=1, seed=seed),
        }
    )


def feed(streams, first, last):
    A = wave(400, 30)[first:last]
    streams["running"].add(A[:, :2], 2**39 + first)
    streams["lstsq"].add_rows(A[:, :3], A[:, 3], first)
    streams["svd"].add(A, first)
    streams["svd-eps"].add(A, first)
    return streams


@pytest.mark.parametrize("case", ANSWERS, ids=lambda case: f"{case['sketch']}-{case['in_features']}")
def test_known_answers(case, backend, device):
    """The first outputs for 40 coordinates from ``start`` on."""
    if backend == "triton" and device.type == "cpu" and 2**13 < case["in_features"] < 2**40:
        pytest.skip("too slow without a GPU")
    S = ALL[case["sketch"]](case["in_features"], 10, seed=SEED, device=device)
    found = S.partial(wave(40).to(device), case["start"])[:10]
    found = torch.view_as_real(found).flatten() if found.is_complex() else found
    oracle.assert_close(found, torch.tensor(case["answer"], dtype=torch.float64))


def test_every_sketch_has_a_known_answer():
    assert {case["sketch"] for case in ANSWERS} == set(ALL)


def test_the_seeds_of_trak_and_of_precision_sampling():
    projector = ts.gradients.TrakProjector(8, 4, seed=SEED)
    projector.project(torch.ones(1, 8), model_id=3)
    assert projector.sketch.seed == oracle.key(SEED, 11, 3) == 14319260136580551488
    assert ts.precision_sampling(lambda _: wave(9).abs(), 9, eps=0.1, seed=SEED).item() == pytest.approx(22.62347787)


def test_a_checkpoint_loads():
    model = layers()
    model.load_state_dict(torch.load(FOLDER / "checkpoint.pt", weights_only=True))
    assert {S.seed for S in model.values()} == {SEED}
    for name in ALL:
        oracle.assert_close(model[name](wave(300)), oracle.apply(oracle.matrix(model[name]), wave(300)))


def test_pickled_modules_load():
    for name, S in torch.load(FOLDER / "pickled.pt", weights_only=False).items():
        assert torch.equal(S(wave(300)), ALL[name](300, 10, seed=SEED)(wave(300)))


def test_saved_streams_resume():
    resumed, whole = streams(None), feed(streams(SEED), 0, 400)
    resumed.load_state_dict(torch.load(FOLDER / "streams.pt", weights_only=True))
    for name, stream in feed(resumed, 250, 400).items():
        oracle.assert_close(stream.sums, whole[name].sums)
