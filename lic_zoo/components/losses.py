"""Further terms of the training loss. Every metric can be used as a loss too."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.nn.utils.parametrizations import spectral_norm

from lic_zoo.interfaces import Batch, Layout, Loss
from lic_zoo.options import Width

__all__ = ["Adversarial"]

_LATENT_FEATURES = 16


class _Discriminator(nn.Module):
    """Gives a logit for each 8×8 block of an image, which is high if the block looks real."""

    def __init__(self, latent_channels: int, channels: int) -> None:
        super().__init__()

        def layer(inputs: int, outputs: int, kernel: int, stride: int = 1) -> nn.Module:
            convolution = nn.Conv2d(inputs, outputs, kernel, stride, (kernel - 1) // 2)
            return nn.Sequential(spectral_norm(convolution), nn.LeakyReLU(0.2))

        self.latent = layer(latent_channels, _LATENT_FEATURES, 1)
        self.fine = layer(6, channels, 4, 2)
        self.coarse = nn.Sequential(
            layer(channels + _LATENT_FEATURES, 2 * channels, 4, 2),
            layer(2 * channels, 4 * channels, 4, 2),
            layer(4 * channels, 4 * channels, 1),
            nn.Conv2d(4 * channels, 1, 1),
        )

    def forward(self, image: Tensor, y_hat: Tensor) -> Tensor:
        # A reconstruction differs from its original mostly in faint detail, so that is amplified.
        detail = image - F.avg_pool2d(image, 3, 1, 1, count_include_pad=False)
        fine = self.fine(torch.cat([2 * image - 1, 32 * detail], 1))
        latent = F.interpolate(self.latent(y_hat.detach().asinh()), fine.shape[2:])
        return self.coarse(torch.cat([fine, latent], 1)).float()


class Adversarial(Loss):
    """The non-saturating loss of a conditional GAN, which rewards realistic texture.

        loss = −ln D(x̂, ŷ)
        opponent's loss = −(ln D(x, ŷ) + ln(1 − D(x̂, ŷ))) / 2

    D is a discriminator with spectral normalization. It gives the probability that a block of an
    image is original, and also sees the decoded latent ŷ, so the texture has to suit the content.
    The opponent's loss is ln 2 = 0.693 if D guesses, and lower if it does better.

    From "High-Fidelity Generative Image Compression", by Fabian Mentzer, George Toderici, Michael
    Tschannen and Eirikur Agustsson: <https://arxiv.org/abs/2006.09965>.

    Shapes:
        x and x̂ are (B, 3, H, W), where H and W are at least 8. Both losses are (B,).

    Args:
        channels: The width of the discriminator's first layer. The later ones are up to four times
            as wide.
    """

    opponent: _Discriminator

    def __init__(self, layout: Layout, *, channels: Width = 32) -> None:
        super().__init__()
        self.opponent = _Discriminator(sum(layout.slices), channels)

    def forward(self, batch: Batch) -> Tensor:
        return F.softplus(-self.opponent(batch.x_hat, batch.y_hat)).mean((1, 2, 3))

    def opponent_loss(self, batch: Batch) -> Tensor:
        images, y_hat = torch.cat([batch.x, batch.x_hat]), batch.y_hat.repeat(2, 1, 1, 1)
        real, fake = self.opponent(images, y_hat).chunk(2)
        return (F.softplus(-real) + F.softplus(fake)).mean((1, 2, 3)) / 2
