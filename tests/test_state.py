"""Saving, loading, moving and sharing a sketch."""

import copy
import io
import pickle
from concurrent.futures import ThreadPoolExecutor

import pytest
import safetensors.torch
import torch
from torch import nn

import torchsketch as ts

import oracle
from cases import ALL, every_class, every_sketch

D, K = 22, 6


def through_torch_save(state):
    torch.save(state, file := io.BytesIO())
    file.seek(0)
    return torch.load(file, weights_only=True)


def through_safetensors(state):
    return safetensors.torch.load(safetensors.torch.save(state))


@every_class
def test_loading_replaces_the_matrix_and_its_tables(make, device):
    saved, x = nn.Sequential(make(D, K, seed=2**64 - 1, device=device)), torch.randn(9, D, device=device)
    assert sum(tensor.nbytes for tensor in saved.state_dict().values()) < 200
    for through in (through_torch_save, through_safetensors):
        model = nn.Sequential(make(D, K, seed=1, device=device))
        model(x)
        model.load_state_dict(through(saved.state_dict()))
        assert model[0].seed == 2**64 - 1
        oracle.assert_close(model(x), oracle.apply(oracle.matrix(saved[0]), x))


@every_sketch
def test_copies_are_equal_and_independent(make):
    S, x = make(D, K), torch.randn(D)
    y = S(x)
    for twin in (copy.deepcopy(S), pickle.loads(pickle.dumps(S))):
        assert torch.equal(twin(x), y)
        assert not torch.equal(twin.reseed()(x), y)
    assert torch.equal(S(x), y)


@every_sketch
def test_another_kind_size_or_option_is_refused(make):
    S, x = make(D, K, seed=1), torch.randn(D)
    y = S(x)
    for other in (make(D + 2, K, seed=2), *(kind(D, K, seed=2) for kind in ALL.values() if kind is not make)):
        with pytest.raises(ts.CheckpointError, match=rf"holds {type(other).__name__}\(.* is {type(S).__name__}\("):
            S.load_state_dict(other.state_dict(), strict=False)
    assert S.seed == 1 and torch.equal(S(x), y)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda state: state.update(format_version=torch.tensor(2)), "format version 2"),
        (lambda state: state.pop("description"), "needs 'description'"),
        (lambda state: state.update(seed_state=state["seed_state"].half()), "torch.int64"),
    ],
)
def test_a_damaged_or_newer_checkpoint_is_refused(damage, message):
    S, state = ts.SRHT(D, K, seed=1), ts.SRHT(D, K, seed=2).state_dict()
    damage(state)
    with pytest.raises(RuntimeError, match=message):
        S.load_state_dict(state)
    assert S.seed == 1


@every_class
def test_meta_to_empty_and_casts_keep_the_matrix(make):
    saved, x = make(D, K, seed=2**40 + 1), torch.randn(D)
    with torch.device("meta"):
        loaded, assigned, unloaded = make(D, K), make(D, K), make(D, K, seed=saved.seed)
    assert loaded(x.to("meta")).shape == (saved.out_features,)
    with pytest.raises(ValueError, match="to_empty"):
        loaded(x)
    loaded.to_empty(device="cpu").load_state_dict(saved.state_dict())
    assigned.load_state_dict(saved.state_dict(), assign=True)
    converted = copy.deepcopy(saved).type(torch.float16).to("meta").to_empty(device="cpu").share_memory()
    for S in (loaded, assigned, unloaded.to_empty(device="cpu"), converted):
        assert torch.equal(S(x), saved(x))


@every_class
def test_threads_share_one_module(make):
    S, inputs = make(3000, 50), torch.randn(16, 40, 3000).unbind()
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(S, inputs))
    torch.testing.assert_close(found, [S(x) for x in inputs])


def test_workers_forked_after_the_kernels_have_used_threads():
    S, x, before = ts.SparseJL(5000, 64), torch.randn(4, 100, 5000), torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        expected = S(x)
        loader = torch.utils.data.DataLoader(
            x, None, num_workers=2, collate_fn=S, multiprocessing_context="fork", timeout=60
        )
        torch.testing.assert_close(torch.stack(list(loader)), expected)
    finally:
        torch.set_num_threads(before)
