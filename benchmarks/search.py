"""The quantizer beside faiss's RaBitQ, and beside an exact search of the float32 vectors."""

import statistics
from functools import partial

import torch

import torchsketch as ts

from timing import milliseconds, table, timed

QUERIES, NEAREST, SEEDS = 500, 10, 3


def recall(found, truth):
    return (torch.as_tensor(found).to(truth.device)[..., None] == truth[:, None]).any(2).float().mean().item()


def faiss_index(x, bits, kind=""):
    """Trained and filled. ``kind="fs"`` is FastScan."""
    import faiss

    index = faiss.index_factory(x.shape[1], f"RR,RaBitQ{kind}{bits if bits > 1 else ''}")
    index.train(x)
    index.add(x)
    return index


def compare(name, vectors, device):
    queries, x = vectors[:QUERIES].to(device), vectors[QUERIES:].to(device)
    their_queries, their_x, half_squares = queries.cpu().numpy(), x.cpu().numpy(), x.square().sum(1) / 2

    def exact(some):
        return torch.addmm(-half_squares, some, x.T).topk(NEAREST).indices

    truth = exact(queries)
    for bits in (1, 2, 4):
        quantizers = [ts.Quantizer(x.shape[1], bits, seed=seed, device=device).fit(x) for seed in range(SEEDS)]
        ours = statistics.mean(recall(Q.search(queries, Q.encode(x), NEAREST)[1], truth) for Q in quantizers)
        Q, codes = quantizers[0], quantizers[0].encode(x)
        plain, fast = faiss_index(their_x, bits), faiss_index(their_x, bits, "fs")
        recalls = ours, *(recall(index.search(their_queries, NEAREST)[1], truth) for index in (plain, fast))
        encoding = timed(
            {"ours": partial(Q.encode, x), "faiss": partial(plain.sa_encode, their_x)}, device, 9 if bits == 1 else 1
        )
        cells = [" / ".join(f"{value:.3f}" for value in recalls), f"{encoding['faiss'] / encoding['ours']:.1f}x"]
        for count, rounds in ((1, 41), (QUERIES, 3)):
            # Each library has its own pool of threads, which spin for a while after a call. So they race apart.
            times = timed(
                {"ours": partial(Q.search, queries[:count], codes, NEAREST), "exact": partial(exact, queries[:count])},
                device,
                rounds,
            )
            times |= timed(
                {index: partial(index.search, their_queries[:count], NEAREST) for index in (plain, fast)},
                device,
                rounds if count == 1 else 1,
            )
            mine = times.pop("ours")
            cells += [milliseconds(mine), " / ".join(f"{time / mine:.1f}x" for time in times.values())]
        yield f"{name} {tuple(x.shape)}", bits, *cells


def quantizer(device):
    import embeddings

    data = {"MiniLM": embeddings.sentences(), "distilgpt2": embeddings.tokens()}
    speed_up = "Speed-up over exact / faiss / FastScan"
    header = [
        "Vectors",
        "Bits",
        "Recall: ours / faiss / FastScan",
        "Encoding speed-up",
        "One query, ms",
        speed_up,
        f"{QUERIES} queries, ms",
        speed_up,
    ]
    table(header, (row for name, vectors in data.items() for row in compare(name, vectors, device)))
