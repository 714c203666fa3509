"""Each transform beside its fastest peer, and beside one plain read of the input."""

import statistics
from functools import partial

import torch

import torchsketch as ts

import peers
from timing import check_agreement, milliseconds, race, table

SHAPES = [
    ((1024, 16384), -1, 1024),
    ((4096, 4096), -1, 256),
    ((64, 2**20), -1, 4096),
    ((1, 2**24), -1, 4096),
    ((131072, 512), 0, 4096),
]
# The class, our call on it, and the peers.
TRANSFORMS = {
    "SparseJL": (ts.SparseJL, lambda S, x: S(x), peers.sparse_jl),
    "CountSketch": (ts.CountSketch, lambda S, x: S(x), peers.count_sketch),
    "SRHT": (ts.SRHT, lambda S, x: S(x), peers.srht),
    "hadamard_transform": (ts.SRHT, lambda S, x: ts.hadamard_transform(x.movedim(S.dim, -1)), peers.hadamard),
    "CirculantJL": (ts.CirculantJL, lambda S, x: S(x), peers.circulant),
    "MaxStable.norm": (partial(ts.MaxStable, p=4), lambda S, x: S.norm(x), peers.max_stable_norm),
}


def label(shape, dim, k):
    sizes = ", ".join(f"2^{n.bit_length() - 1}" if n >= 2**20 else str(n) for n in shape)
    return f"({sizes}){', dim=0' if dim == 0 else ''} to {k}"


def baseline(x):
    """One read on a CPU, and one copy on a GPU."""
    return partial(torch.empty_like(x).copy_, x) if x.is_cuda else x.sum


def against_peers(device, names):
    """Print a row for each transform and shape, and return the ratios."""
    ratios = {name: {} for name in names}

    def rows():
        for name in names:
            kind, call, others = TRANSFORMS[name]
            for shape, dim, k in SHAPES:
                x, S = torch.randn(shape, device=device), kind(shape[dim], k, dim=dim, seed=0, device=device)
                rivals, expected = dict(others(S, x)), call(S, x)
                for peer, function in rivals.items():
                    check_agreement(peer, function(), expected)
                times = race(
                    {"ours": partial(call, S, x), "plain": baseline(x), **rivals}, device, keep=("ours", "plain")
                )
                ours, plain = times.pop("ours"), times.pop("plain")
                best, versus = min(times, key=times.get, default=None), ("none installed", "", "")
                if best:
                    ratios[name][label(shape, dim, k)] = times[best] / ours
                    versus = best, milliseconds(times[best]), f"{times[best] / ours:.1f}x"
                yield name, label(shape, dim, k), milliseconds(ours), f"{ours / plain:.1f}", *versus
            if ratios[name]:
                mean = statistics.geometric_mean(ratios[name].values())
                yield f"**{name}**", "geometric mean", "", "", "", "", f"**{mean:.1f}x**"

    unit = "Copies" if device.type == "cuda" else "Reads"
    table(["Transform", "Shape", "ms", unit, "Fastest peer", "Its ms", "Speed-up"], rows())
    return ratios


def against_trak(device):
    x, S = torch.randn(8, 2**20, device=device), ts.RademacherJL(2**20, 512, seed=0, device=device)
    rivals = dict(peers.rademacher(S, x))
    # The peers have other matrices, so only norms can agree.
    for name, function in {"ours": lambda: S(x) * 512**0.5, **rivals}.items():
        if not 0.9 < function().norm() / x.norm() / 512**0.5 < 1.1:
            raise SystemExit(f"{name} does not keep norms")
    times = race({"ours": partial(S, x), "plain": baseline(x), **rivals}, device, rounds=3, keep=("ours", "plain"))
    ours, plain = times.pop("ours"), times.pop("plain")
    rows = [
        (milliseconds(ours), f"{ours / plain:.0f}", name, milliseconds(t), f"{t / ours:.0f}x")
        for name, t in times.items()
    ]
    table(["RademacherJL, (8, 2^20) to 512: ms", "Reads", "Peer", "Its ms", "Speed-up"], rows)


def plot(ratios, path):
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(figsize=(9, 4.2), layout="constrained")
    for number, shape in enumerate(label(*shape) for shape in SHAPES):
        heights = [found.get(shape, float("nan")) for found in ratios.values()]
        places = [place + 0.16 * (number - 2) for place in range(len(ratios))]
        axes.bar(places, [height - 1 for height in heights], width=0.15, bottom=1, label=shape)
    axes.axhline(1, color="black", linewidth=0.8)
    axes.set(yscale="log", ylabel="Speed-up over the fastest peer", xticks=range(len(ratios)), xticklabels=list(ratios))
    axes.set_yticks([1, 2, 5, 10, 20], ["1x", "2x", "5x", "10x", "20x"])
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    figure.savefig(path, dpi=110)
