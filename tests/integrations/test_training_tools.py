"""A sketch inside a model, through other people's training tools. ``make integrations`` runs these."""

import copy
import shutil
from pathlib import Path

import accelerate
import lightning
import pytest
import safetensors.torch
import timm.utils
import torch
import transformers
from lightning.pytorch.callbacks import EMAWeightAveraging, WeightAveraging
from torch import nn

import torchsketch as ts

from stored_cases import SEED

FORMAT1 = Path(__file__).parents[1] / "format1"
DATA = [{"x": torch.full((8,), n / 16)} for n in range(16)]


class Config(transformers.PretrainedConfig):
    model_type = "sketched"


class Model(transformers.PreTrainedModel):
    config_class = Config

    def __init__(self, config, head=lambda: ts.SparseJL(32, 16)):
        super().__init__(config)
        self.body, self.head = nn.Linear(8, 32), head()
        self.post_init()

    def forward(self, x):
        return {"loss": self.head(self.body(x)).square().mean()}


@pytest.mark.parametrize("average", [timm.utils.ModelEma, timm.utils.ModelEmaV2, timm.utils.ModelEmaV3])
def test_timm_s_averages(average):
    model = nn.Sequential(nn.Linear(8, 32), ts.BlockSRHT(32, 16))
    ema = average(model)
    for _ in range(5):
        ema.update(model)
    assert torch.equal((ema.ema if average is timm.utils.ModelEma else ema.module)[1].to_dense(), model[1].to_dense())


@pytest.mark.parametrize("average", [WeightAveraging, EMAWeightAveraging])
def test_lightning_s_averages_and_a_resume(average, tmp_path):
    class Task(lightning.LightningModule):
        def __init__(self, seed):
            super().__init__()
            self.layers = nn.Sequential(nn.Linear(8, 32), ts.BlockSRHT(32, 16, seed=seed))

        def training_step(self, batch):
            return self.layers(batch["x"]).square().mean()

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), 0.1)

    for epochs, seed, resumed in ((1, SEED, None), (2, 1, tmp_path / "last.ckpt")):
        quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
        trainer, task = (
            lightning.Trainer(max_epochs=epochs, callbacks=[average()], accelerator="cpu", **quiet),
            Task(seed),
        )
        trainer.fit(task, torch.utils.data.DataLoader(DATA, 4), ckpt_path=resumed)
        trainer.save_checkpoint(tmp_path / "last.ckpt")
        assert task.layers[1].seed == SEED


def test_the_trainer_resumes_with_the_saved_matrix(tmp_path):
    def train(model, resumed=None):
        arguments = transformers.TrainingArguments(tmp_path, max_steps=4, save_steps=2, use_cpu=True, report_to="none")
        transformers.Trainer(model, arguments, train_dataset=DATA).train(resumed)
        return model

    whole = train(Model(Config(), lambda: ts.SparseJL(32, 16, seed=SEED)))
    resumed = train(Model(Config()), str(tmp_path / "checkpoint-2"))
    assert resumed.head.seed == SEED
    torch.testing.assert_close(resumed.body.weight, whole.body.weight)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=str)
@pytest.mark.parametrize("stored", ["format 1", "format 2", "no sketch"])
def test_from_pretrained(stored, dtype, tmp_path):
    saved = Model(Config(), nn.Identity if stored == "no sketch" else lambda: ts.SparseJL(32, 16, seed=SEED))
    saved.save_pretrained(tmp_path)
    if stored == "format 1":
        shutil.copy(FORMAT1 / "model.safetensors", tmp_path)
    seed = SEED if stored == "no sketch" else 1
    model, x = (
        Model.from_pretrained(tmp_path, head=lambda: ts.SparseJL(32, 16, seed=seed), dtype=dtype),
        torch.randn(32),
    )
    compiled = torch.compile(model.head, fullgraph=True, backend="eager")
    torch.testing.assert_close(compiled(x), ts.SparseJL(32, 16, seed=SEED)(x))
    Model(Config()).load_state_dict(model.state_dict())
    if stored != "no sketch":
        with pytest.raises(ts.CheckpointError, match="out_features=16"):
            Model.from_pretrained(tmp_path, head=lambda: ts.SparseJL(32, 24))


def test_from_pretrained_with_a_quantizer(tmp_path):
    Q, x = ts.Quantizer(70, 2, seed=5), torch.randn(3, 70) + 9
    Model(Config(), nn.Identity).save_pretrained(tmp_path / "without")
    Model(Config(), lambda: copy.deepcopy(Q).fit(x)).save_pretrained(tmp_path / "with")
    fresh = Model.from_pretrained(tmp_path / "without", head=lambda: ts.Quantizer(70, 2, seed=5)).head
    fitted = Model.from_pretrained(tmp_path / "with", head=lambda: ts.Quantizer(70, 2), dtype=torch.float16).head
    assert torch.equal(fresh.encode(x), Q.encode(x)) and torch.equal(fitted.encode(x), Q.fit(x).encode(x))


@pytest.mark.parametrize("include_buffers", [False, True])
@pytest.mark.parametrize("place", ["cpu", "disk"])
def test_accelerate_loads_and_offloads(place, include_buffers, tmp_path):
    state = ts.upgrade_state_dict(safetensors.torch.load_file(FORMAT1 / "model.safetensors"))
    state |= nn.Linear(8, 32).state_dict(prefix="body.")
    safetensors.torch.save_file(state, file := tmp_path / "model.safetensors", {"format": "pt"})
    with accelerate.init_empty_weights(include_buffers):
        model = Model(Config())
    options = {"device_map": {"body": "cpu", "head": place}, "offload_folder": tmp_path, "offload_buffers": True}
    model, x = (
        accelerate.load_checkpoint_and_dispatch(model, str(file), dtype=torch.float16, **options),
        torch.randn(32),
    )
    for _ in range(2):
        torch.testing.assert_close(model.head(x), ts.SparseJL(32, 16, seed=SEED)(x))


def test_accelerate_reads_format_1_or_is_told_how(tmp_path):
    with torch.device("meta"):
        on_meta = Model(Config())
    accelerate.load_checkpoint_in_model(on_meta, str(FORMAT1 / "model.safetensors"), device_map={"": "cpu"})
    assert on_meta.head.seed == SEED
    with accelerate.init_empty_weights():
        model = Model(Config())
    accelerate.load_checkpoint_in_model(model, str(FORMAT1 / "model.safetensors"), device_map={"": "cpu"})
    with pytest.raises(ts.CheckpointError, match="upgrade_state_dict"):
        model.head(torch.ones(32))


def test_accelerate_saves_and_loads_its_state(tmp_path):
    accelerator = accelerate.Accelerator(cpu=True)
    model = accelerator.prepare(Model(Config(), lambda: ts.BlockSRHT(32, 16, seed=SEED)))
    accelerator.save_state(tmp_path)
    model.head.reseed(1)
    accelerator.load_state(tmp_path)
    assert model.head.seed == SEED
