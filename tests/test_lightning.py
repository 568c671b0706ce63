"""A model with our layers in Lightning: mixed precision, validation, a checkpoint and a resume."""

import lightning
import pytest
import torch
from support import photo
from torch import nn
from torch.utils.data import DataLoader

import torchdeblock as td


class Model(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.before = nn.Conv2d(3, 3, 3, padding=1)
        nn.init.dirac_(self.before.weight)
        nn.init.zeros_(self.before.bias)
        self.jpeg = td.JPEG(20, learnable=True, rounding="soft")
        self.filter = td.create("learned+bilateral")
        self.loss = td.metrics.Loss("psnr + 20*ssim")

    def forward(self, x):
        return self.filter(self.jpeg.encode(self.before(x)))

    def training_step(self, x):
        return self.loss(self(x), x)

    def validation_step(self, x):
        trained_at, self.jpeg.quality = self.jpeg.quality, 10
        self.log("loss", self.loss(self(x), x))
        self.jpeg.quality = trained_at

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), lr=1e-4)


def fit(epochs, **options):
    crops = photo(32, 128).unflatten(-1, (4, 32)).movedim(-2, 0) / 255
    trainer = lightning.Trainer(
        accelerator="cpu",
        precision="bf16-mixed",
        max_epochs=epochs,
        logger=False,
        enable_model_summary=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
    )
    trainer.fit(Model(), DataLoader(crops, 2), DataLoader(crops, 4), **options)
    return trainer


@pytest.mark.filterwarnings("ignore:.*does not have many workers")
def test_training_that_is_resumed_ends_where_one_run_does():
    half = fit(1)
    half.save_checkpoint("half.ckpt")
    whole, resumed = fit(3), fit(3, ckpt_path="half.ckpt")
    assert whole.callback_metrics["loss"] < half.callback_metrics["loss"]
    torch.testing.assert_close(resumed.model.state_dict(), whole.model.state_dict(), atol=0, rtol=0)
    start = Model()
    for name, parameter in whole.model.named_parameters():
        assert not torch.equal(parameter, start.get_parameter(name)), name
    loaded, x = Model.load_from_checkpoint("half.ckpt"), photo(32, 32)[None] / 255
    assert loaded.jpeg.quality == 20 and torch.equal(loaded(x), half.model(x))
