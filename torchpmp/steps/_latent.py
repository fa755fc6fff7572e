"""The three steps of Algorithm 1, which finds the latent image."""

from torch import Tensor, nn

from .. import functional
from ._context import Context, per_direction


class PatchMinima(nn.Module):
    """A `pixel_prior`: threshold the darkest pixel of each patch (equations 12 to 14)."""

    def forward(self, latent: Tensor, context: Context) -> Tensor:
        return functional.threshold_patch_minima(
            latent, context.patch_size, context.lambda_, context.soft, context.temperature
        )


class DarkChannel(nn.Module):
    """A `pixel_prior`: threshold the minima of sliding patches (Pan et al., 2016)."""

    def forward(self, latent: Tensor, context: Context) -> Tensor:
        return functional.threshold_dark_channel(latent, context.patch_size, context.lambda_)


class LatentPrior(nn.Module):
    """A `pixel_prior` from a module that takes the latent image alone, as `prior=` makes it."""

    def __init__(self, prior: nn.Module) -> None:
        super().__init__()
        self.prior = prior

    def forward(self, latent: Tensor, context: Context) -> Tensor:
        # The solvers never compute in half precision, but the module may be held in it.
        like = next((each for each in self.parameters() if each.is_floating_point()), latent)
        return self.prior(latent.to(like.dtype)).to(latent.dtype)


class Identity(nn.Module):
    """Leaves a step out."""

    def forward(self, value: Tensor, context: Context) -> Tensor:
        return value


class L0Gradients(nn.Module):
    """A `gradient_prior`: zero the gradients whose square is below μ / β (equation 16)."""

    def forward(self, gradients: Tensor, context: Context) -> Tensor:
        threshold = per_direction(context.mu / context.beta)
        return functional.threshold_gradients(gradients, threshold, context.temperature)


class ImageStep(nn.Module):
    """The `image_step`: the image that fits the blurred one and these gradients (equation 18)."""

    def forward(self, gradients: Tensor, context: Context) -> Tensor:
        return functional.image_step(
            context.blurred,
            context.kernel,
            gradients,
            context.beta,
            anchor=context.anchor,
            anchor_weight=context.rho,
            equations=context.data.equations(),
        )
