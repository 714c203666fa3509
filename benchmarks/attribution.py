"""Per-example gradient sketches, beside the bare backward passes and beside TRAK's and dattri's routes."""

import warnings
from functools import partial
from pydoc_data.topics import topics

import torch
from torch import nn
from torch.func import functional_call, grad, vmap

import torchsketch as ts

from peers import optional
from timing import peak_bytes, table, timed


def language_model(device, count=8, outputs=4096):
    from transformers import AutoModelForCausalLM, AutoTokenizer

    tokenizer, model = (kind.from_pretrained("distilbert/distilgpt2") for kind in (AutoTokenizer, AutoModelForCausalLM))
    tokenizer.pad_token = tokenizer.eos_token
    texts = [" ".join(text.split()) for text in topics.values() if len(text) > 2000][:count]
    rows = [
        ids[: 64 + 64 * number // (count - 1)]
        for number, ids in enumerate(tokenizer(texts, truncation=True)["input_ids"])
    ]
    batch, model = tokenizer.pad({"input_ids": rows}, return_tensors="pt").to(device), model.to(device)

    def loss(model, batch):
        return model(**batch, labels=batch["input_ids"].masked_fill(batch["attention_mask"] == 0, -100)).loss

    def backward(*spans):
        for span in spans:
            loss(model, {name: values[span] for name, values in batch.items()}).backward()
            model.zero_grad()

    calls = {"The bare loop of backward passes": partial(backward, *(slice(i, i + 1) for i in range(count)))}
    calls["One batched backward pass"] = partial(backward, slice(None))
    for kind in (ts.BlockSRHT, ts.SparseJL):
        S = kind(sum(weight.numel() for weight in model.parameters()), outputs, device=device)
        calls[f"per_example with {kind.__name__}"] = partial(ts.gradients.per_example, S, model, loss, batch)
    times, memory = timed(calls, device, 3), {name: peak_bytes(call, device) for name, call in calls.items()}
    loop = next(iter(calls))
    found = (
        (name, f"{time:.2f}", f"{time / times[loop]:.2f}", f"{(memory[name] - memory[loop]) / 1e6:.0f}")
        for name, time in times.items()
    )
    table([f"distilgpt2, {count} texts, to {outputs}", "s", "Time over the loop", "MB beyond the loop"], found)


def small_model(device, count=64, outputs=512):
    """The peers draw matrices of their own, so only the norms can agree."""
    model = nn.Sequential(nn.Linear(784, 256), nn.ReLU(), nn.Linear(256, 10)).to(device)
    x, y = torch.randn(count, 784, device=device), torch.randint(10, (count,), device=device)
    weights = {name: weight.detach() for name, weight in model.named_parameters()}
    size = sum(weight.numel() for weight in weights.values())

    def loss(model, x, y):
        return nn.functional.cross_entropy(model(x), y)

    def gradients():
        one = grad(lambda weights, x, y: loss(partial(functional_call, model, weights), x[None], y[None]))
        return torch.cat([part.flatten(1) for part in vmap(one, (None, 0, 0))(weights, x, y).values()], 1)

    S = ts.BlockSRHT(size, outputs, device=device)
    calls = {
        f"per_example, chunk_size={n}": partial(ts.gradients.per_example, S, model, loss, x, y, chunk_size=n)
        for n in (16, 1)
    }
    if projectors := optional("trak") and optional("trak.projectors"):
        trak = projectors.BasicProjector(size, outputs, 0, "rademacher", device, block_size=outputs)  # keeps its matrix
        calls["vmap, then TRAK's BasicProjector"] = lambda: trak.project(gradients(), model_id=0) / outputs**0.5
    with warnings.catch_warnings(action="ignore"):
        if projection := optional("dattri") and optional("dattri.func.projection"):
            dattri = projection.BasicProjector(size, outputs, 0, "rademacher", device, block_size=outputs)
            calls["vmap, then dattri's BasicProjector"] = lambda: dattri.project(gradients(), ensemble_id=0)
    expected = gradients().norm()
    for name, call in calls.items():
        if not any(0.9 < call().norm() / expected / scale < 1.1 for scale in (1, outputs**0.5)):
            raise SystemExit(f"{name} does not keep norms")
    times = timed(calls, device, 5)
    best = min(time for name, time in times.items() if name.startswith("per_example"))
    found = ((name, f"{time:.3f}", f"{time / best:.1f}") for name, time in times.items())
    table([f"An MLP of {size:,} parameters, {count} examples, to {outputs}", "s", "Time over our best"], found)


def per_example(device):
    language_model(device)
    small_model(device)
