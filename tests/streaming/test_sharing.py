"""A stream loses and doubles no update, however it is copied or shared."""

import copy
import multiprocessing
import pickle
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

import torchsketch as ts

STREAMS = {
    "RunningSketch": lambda: ts.RunningSketch(ts.BlockSRHT(80, 16, seed=0, dim=0)),
    "StreamingLstsq": lambda: ts.linalg.StreamingLstsq(80, 30, eps=0.5, seed=0),
    "StreamingSVD": lambda: ts.linalg.StreamingSVD(80, 30, 2, seed=0),
}
every_stream = pytest.mark.parametrize("make", STREAMS.values(), ids=STREAMS)


def assigned(stream):
    twin = copy.deepcopy(stream)
    twin.load_state_dict(stream.state_dict(), assign=True)
    return twin


@every_stream
@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy, lambda s: pickle.loads(pickle.dumps(s)), assigned])
def test_a_copy_has_its_own_sums(make, duplicate):
    A = torch.randn(80, 30)
    stream = make().add(A)
    twin = duplicate(stream).add(A)
    torch.testing.assert_close((stream.sums, twin.sums), (make().add(A).sums, make().add(2 * A).sums))


@every_stream
@pytest.mark.skipif(sys.platform != "linux", reason="forks")
def test_a_process_pool_gets_separate_streams(make):
    A, empty, total = torch.randn(80, 30), make().add(torch.zeros(80, 30)), make()
    with multiprocessing.get_context("fork").Pool(2) as pool:
        tasks = [(empty, A[row : row + 20], row) for row in range(0, 80, 20)]
        for part in pool.starmap_async(type(empty).add, tasks, chunksize=1).get(60):
            total.merge(part)
    assert not empty.sums.any()
    torch.testing.assert_close(total.sums, make().add(A).sums)


@every_stream
def test_threads_share_a_stream_and_its_copies_hold_whole_updates(make):
    A, stream = torch.randn(80, 30), make()
    once = make().add(A).sums

    def work(_):
        seen = copy.copy(stream.add(A)).sums
        torch.testing.assert_close(seen, once * (seen.norm() / once.norm()).round())

    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    try:
        with ThreadPoolExecutor(8) as pool:
            list(pool.map(work, range(200)))
    finally:
        sys.setswitchinterval(interval)
    torch.testing.assert_close(stream.sums, 200 * once)
