"""What a photo's values say about the light: luma, chroma, tone, clipping and noise."""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

_RED, _GREEN, _BLUE = 0.299, 0.587, 0.114
CAMERA_GAMMA = 2.2
_TOE = 0.03  # keeps a tone curve's slope finite at black
_SHOULDER = 0.05
_CLIP_LEVEL = 0.98
_NOISE_BLOCK = 8
COUNTING_NOISE = 0.04  # of white


def luma(image: Tensor) -> Tensor:
    """BT.601 luma of an RGB image; the mean of the channels of any other."""
    if image.shape[1] != 3:
        return image.mean(1, keepdim=True)
    red, green, blue = image.split(1, 1)
    return (_RED * red).add_(green, alpha=_GREEN).add_(blue, alpha=_BLUE)


def noise_in_luma(levels: Tensor, image: Tensor) -> Tensor:
    """(B, 1, 1, 1), from the (B, C, 1, 1) levels of independent noise in the image's channels."""
    count = image.shape[1]
    each = levels.expand(-1, count, -1, -1)[..., 0] * torch.eye(count, device=image.device)
    return torch.linalg.vector_norm(luma(each[..., None]), dim=2, keepdim=True)


def split_colour(image: Tensor) -> tuple[Tensor, Tensor]:
    """Luma, and the differences from it of red and blue."""
    grey = luma(image)
    return grey, image[:, ::2] - grey


def merge_colour(grey: Tensor, chroma: Tensor) -> Tensor:
    """Undo `split_colour`."""
    red, blue = chroma.split(1, 1)
    return torch.cat((red, (_RED * red + _BLUE * blue) / -_GREEN, blue), 1) + grey


def clipped(image: Tensor) -> Tensor:
    """One where a value has reached white, else zero."""
    return (image.detach() >= _CLIP_LEVEL).to(image.dtype)


def apply_gamma(image: Tensor, gamma: Tensor | float) -> Tensor:
    """image ** gamma, with a finite derivative at black."""
    return image if not isinstance(gamma, Tensor) and gamma == 1 else image.clamp_min(1e-6) ** gamma


def to_light(values: Tensor, gamma: Tensor | float) -> Tensor:
    """Stored values as linear light. A gamma of one changes nothing."""
    if not isinstance(gamma, Tensor) and gamma == 1:
        return values
    low, high = _TOE**gamma, (1 + _TOE) ** gamma
    curved = _power(values.relu() + _TOE, gamma) - low
    return (curved + gamma * low / _TOE * values.clamp_max(0)) / (high - low)


def to_values(light: Tensor, gamma: Tensor | float) -> Tensor:
    """Undo `to_light`. Under a curve, light beyond black or white is pressed close to it."""
    if not isinstance(gamma, Tensor) and gamma == 1:
        return light
    low, high = _TOE**gamma, (1 + _TOE) ** gamma
    inside = light.clamp(0, 1)
    values = _power(inside * (high - low) + low, 1 / gamma) - _TOE
    beyond = light - inside
    return values + beyond / (1 + (beyond * (gamma - 1)).abs() / _SHOULDER)


def tone_slope(light: Tensor, gamma: Tensor | float, floor: Tensor | float = 0.01) -> Tensor:
    """How much a stored value moves with the light. Below `floor`, noise hides the rest."""
    inverse = gamma**-1
    return _power(light.relu() + floor, inverse - 1) * inverse


def noise_level(grey: Tensor, usable: Tensor | None = None) -> Tensor:
    """The standard deviation of each image's noise, as (B, 1, 1, 1), from its `usable` pixels.

    Second differences along both axes remove nearly all of a blurred picture and scale white
    noise by 6 (Immerkær, 1996). The median over small blocks is not swayed by edges.
    """
    levels, counted = _noise_in_blocks(grey, usable)
    return quantile(levels, 0.5, counted)


def _noise_in_blocks(grey: Tensor, usable: Tensor | None) -> tuple[Tensor, Tensor]:
    """Each block's level, and whether it counts."""
    if min(grey.shape[-2:]) < 3:
        return (torch.zeros_like(grey[..., :1, :1]),) * 2
    residual = grey.diff(2, -1).diff(2, -2)
    block = min(_NOISE_BLOCK, *residual.shape[-2:])
    energies = avg_pool2d(residual.square(), block)
    counted = torch.ones_like(energies)
    if usable is not None:
        counted = avg_pool2d(usable[..., 1:-1, 1:-1], block) > 0.9
    return (energies + 1e-12).sqrt() / 6, counted


def counting(noise: Tensor) -> Tensor:
    """From 0 for a camera's noise to 1 for that of a few photons."""
    return (4 * noise / COUNTING_NOISE - 3).clamp(0, 1)


def blockiness(grey: Tensor) -> Tensor:
    """(B, 1, 1, 1): how far the steps at every eighth row and column stand out, as after JPEG."""
    side = min(*grey.shape[-2:], 515)
    count = (side - 3) // 8 * 8
    if count < 16:
        return grey.new_zeros(grey.shape[0], 1, 1, 1)
    square = grey[..., :side, :side]
    steps = torch.cat((square, square.mT), 1).diff(3, -1)[..., :count].abs().clamp_max(0.03)
    phases = steps.mean(2).unflatten(-1, (-1, 8)).mean(2) + 1e-5
    excess = phases.amax(-1) / phases.mean(-1) - 1
    return (12 * excess.amin(1)).log1p().view(-1, 1, 1, 1)


def quantile(values: Tensor, share: float, counted: Tensor) -> Tensor:
    """For a `share` below one of each image's `counted` values, as (B, 1, 1, 1). Zero if none."""
    counted = counted.expand_as(values).flatten(1) > 0
    ordered = values.flatten(1).where(counted, torch.inf).sort().values
    place = (share * counted.sum(1, keepdim=True)).long()
    return ordered.gather(1, place).nan_to_num(posinf=0).view(-1, 1, 1, 1)


def masked_mean(plane: Tensor, valid: Tensor) -> Tensor:
    weights = valid + 1e-6
    return (plane * weights).sum((-2, -1), keepdim=True) / weights.sum((-2, -1), keepdim=True)


def _power(base: Tensor, exponent: Tensor | float) -> Tensor:
    return (base.log() * exponent).exp_()  # thrice as quick as `pow` on a CPU


def noise_at_two_scales(grey: Tensor, valid: Tensor) -> tuple[Tensor, Tensor]:
    """The noise, and that at half size, which denoising and JPEG leave."""
    black = (grey <= 0).to(grey.dtype)
    blocks = avg_pool2d(black, _NOISE_BLOCK, ceil_mode=True) > 0.1
    # Clipping hides the noise. But where zeros lie all over, they are counts of no photon.
    black = black * (blocks.float().mean((1, 2, 3), keepdim=True) < 0.95)
    usable = valid * (1 - clipped(grey)) * (1 - black)
    levels, counted = _noise_in_blocks(grey, usable)
    noise = quantile(levels, 0.5, counted)
    # The noise of few photons grows with the light, and that of the bright parts is what shows.
    noise = noise.lerp(quantile(levels, 0.9, counted), counting(noise))
    if min(grey.shape[-2:]) == 1:
        return noise, noise
    return noise, 2 * noise_level(avg_pool2d(grey, 2), avg_pool2d(usable, 2))
