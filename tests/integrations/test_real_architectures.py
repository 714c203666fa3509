"""``per_example`` against the plain loop, on small models from transformers, peft and timm."""

import peft
import pytest
import timm
import torch
import transformers

import torchsketch as ts

from plain_loop import by_loop, sketch_for

SIZES = {"vocab_size": 50, "hidden_size": 16, "intermediate_size": 32, "num_hidden_layers": 2, "num_attention_heads": 2}


def llama():
    return transformers.LlamaForCausalLM(transformers.LlamaConfig(**SIZES, use_cache=False))


def lora(reentrant=None):
    model = peft.get_peft_model(
        llama(), peft.LoraConfig(r=2, target_modules=["q_proj", "v_proj"], init_lora_weights=False)
    )
    if reentrant is not None:
        model.gradient_checkpointing_enable({"use_reentrant": reentrant})
    return model.train()


TEXT_MODELS = {
    "GPT-2, tied": lambda: transformers.GPT2LMHeadModel(
        transformers.GPT2Config(vocab_size=50, n_positions=8, n_embd=16, n_layer=1, n_head=2)
    ).eval(),
    "BERT": lambda: transformers.BertForMaskedLM(transformers.BertConfig(**SIZES, max_position_embeddings=8)).eval(),
    "Llama": llama,
    "Llama in bfloat16": lambda: llama().bfloat16(),
    "LoRA": lora,
    "LoRA, checkpointed": lambda: lora(False),
    "LoRA, reentrant": lambda: lora(True),
}


def check(model, loss, batch, examples, chunk_size):
    S = sketch_for(model)
    expected = by_loop(S, model, loss, examples)
    try:
        found = ts.gradients.per_example(S, model, loss, *batch, chunk_size=chunk_size)
    except RuntimeError as error:
        assert chunk_size > 1 and "pass chunk_size=1" in str(error)
        found = ts.gradients.per_example(S, model, loss, *batch)
    rounding = torch.finfo(next(model.parameters()).dtype).eps
    assert ((found - expected).norm(dim=1) < max(4 * rounding, 1e-4) * expected.norm(dim=1)).all()


@pytest.mark.parametrize("name", TEXT_MODELS)
@pytest.mark.parametrize("chunk_size", [1, 2])
def test_language_models_on_a_tokenizer_s_batch(name, chunk_size):
    ids, mask = torch.randint(50, (3, 6)), (torch.arange(6) < torch.tensor([[6], [4], [3]])).long()

    def loss(model, batch):
        assert isinstance(batch, transformers.BatchEncoding) and model.config.vocab_size == 50
        return model(**batch, labels=batch.input_ids.masked_fill(batch.attention_mask == 0, -100)).loss

    def encoding(rows):
        return transformers.BatchEncoding({"input_ids": ids[rows], "attention_mask": mask[rows]})

    check(TEXT_MODELS[name](), loss, [encoding(slice(None))], [[encoding([i])] for i in range(3)], chunk_size)


@pytest.mark.parametrize("name", ["test_resnet", "test_vit"])
@pytest.mark.parametrize("chunk_size", [1, 2])
def test_image_models_in_training_mode(name, chunk_size):
    options = {"img_size": 64, "embed_dim": 16, "depth": 1} if "vit" in name else {"channels": (8, 8, 8, 8)}
    model = timm.create_model(name, num_classes=4, **options).to(memory_format=torch.channels_last)
    x, y = torch.randn(3, 3, 64, 64), torch.tensor([0, 1, 3])
    check(
        model,
        lambda m, x, y: torch.nn.functional.cross_entropy(m(x), y),
        [x, y],
        list(zip(x.split(1), y.split(1), strict=True)),
        chunk_size,
    )
