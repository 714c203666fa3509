"""What the stored files of every format were made from."""

import torch
from torch import nn

import torchsketch as ts

SEED = 2**63 + 2026


def wave(*shape):
    return torch.arange(1, torch.Size(shape).numel() + 1, dtype=torch.float64).square().sin().view(shape)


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


def modules_of_format_2(seed):
    """Sized sketches, whose checkpoints load only while ``for_accuracy`` accepts their sizes, and quantizers."""
    promise = {"eps": 0.5, "delta": 0.1, "seed": seed}
    targets = {"vector": {}, "points": {"n_points": 1000}, "subspace": {"subspace_dim": 20}}
    found = {name: ts.BlockSRHT.for_accuracy(3000, **promise, **target) for name, target in targets.items()}
    found["likelihood"] = ts.MaxStable.for_accuracy(3000, **promise, p=2.5, estimator="likelihood")
    found["rotation"] = ts.RandomRotation(3000, rounds=3, block=100, seed=seed)
    found["pca"] = ts.linalg.PCA(3000, 2, dtype=torch.float64)
    for features, bits in ((5, 3), (100, 1), (100, 2), (100, 3), (100, 4)):
        found[f"{features}-{bits}"] = ts.Quantizer(features, bits, seed=seed)
    return nn.ModuleDict({**found, "streams": streams(seed)})
