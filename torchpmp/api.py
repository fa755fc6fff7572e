"""One call for each job. Every function is batched and differentiable."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any, overload

import torch
from torch import Tensor

from ._checks import KernelSize, as_batch, as_field, as_mask, full_precision, like
from ._stated import Stated
from .functional._constants import is_being_captured
from .functional._fields import blur_by_field
from .functional._kernels import with_unit_sum
from .functional._psf import prepared_psf
from .nn import Deblurred, DeblurredBurst, PMPDeblur, load_weights
from .nn._burst import as_burst, deblur_frames
from .nn._layer import is_being_compiled
from .nn._lists import deblur_each
from .photo.preprocessing import preprocess
from .photo.scoring.assessment import assess

_captured_layers: set[PMPDeblur] = set()  # a CUDA graph reads their weights at every replay


@overload
def deblur(blurred: Tensor, *arguments: Any, **keywords: Any) -> Deblurred: ...
@overload
def deblur(blurred: Sequence[Tensor], *arguments: Any, **keywords: Any) -> list[Deblurred]: ...
def deblur(
    blurred: Tensor | Sequence[Tensor],
    kernel_size: KernelSize = "auto",
    preset: str = "default",
    *,
    weights: str | Path | None = None,
    mask: Tensor | Sequence[Tensor | None] | None = None,
    initial_kernel: Tensor | Sequence[Tensor | None] | None = None,
    **settings: Any,
) -> Deblurred | list[Deblurred]:
    """Find the blur kernel and the sharp image of each shaken photo.

    Args:
        blurred: Floats, as a rule in [0, 1], as (B, C, H, W), (C, H, W) or (H, W). A list of
            such, in any sizes, gives a list of results. Masks, kernels and noises may be lists.
        kernel_size: Odd side of a window that holds the shake, or "auto" to measure it.
        preset: "default", "fast" or "paper".
        weights: A file from `torchpmp train`. It brings its own preset and settings.
        mask: (B, 1, H, W) or (H, W). Where it is zero, a pixel takes no part and stays as it was.
        initial_kernel: Where the estimate starts, such as a gyroscope's trace. Under "auto" it
            also sets the window.
        **settings: Keywords of `PMPDeblur`, such as `smoothness=2`. `noise` and `value_range` may
            also be given for each image, as a result has them.

    Returns:
        `(image, kernel)`: the image in the input's shape, not clamped, and (B, 1, n, n) kernels.
        The pair also has a `confidence`, a `field` and more: see `Deblurred`.

    >>> import torch
    >>> image, kernel = deblur(torch.rand(3, 40, 40), kernel_size=7)
    >>> image.shape, kernel.shape
    (torch.Size([3, 40, 40]), torch.Size([1, 1, 7, 7]))
    """

    keywords = {"mask": mask, "initial_kernel": initial_kernel, **_facts(settings)}

    def layer(image: Tensor) -> PMPDeblur:
        return _layer(image, preset, weights, kernel_size=kernel_size, **settings)

    if isinstance(blurred, list | tuple):
        return deblur_each(layer, blurred, **keywords)
    return layer(blurred).deblur(blurred, **keywords)  # type: ignore[arg-type]


def deblur_burst(
    frames: Tensor | Sequence[Tensor],
    kernel_size: KernelSize = "auto",
    preset: str = "default",
    reference: int | None = None,
    *,
    weights: str | Path | None = None,
    mask: Tensor | None = None,
    progress: Callable[[float], object] = lambda share: None,
    **settings: Any,
) -> DeblurredBurst:
    """One sharp image from up to 64 shaken frames of a scene.

    Args:
        frames: (T, C, H, W) floats or a list of such frames; or (B, T, C, H, W) for several bursts.
        kernel_size, preset, weights, **settings: As for `deblur`.
        reference: The index of the frame whose view the image has. None takes the sharpest.
        mask: (H, W), (T, 1, H, W) or (B, T, 1, H, W). Where it is zero, a pixel takes no part.
        progress: It is called now and then with the share of the work that is done.

    >>> import torch
    >>> result = deblur_burst(torch.rand(2, 3, 40, 40), 7, "fast")
    >>> result.image.shape, result.kernel.shape
    (torch.Size([3, 40, 40]), torch.Size([2, 1, 7, 7]))
    """
    frames, facts = as_burst(frames), _facts(settings)
    layer = _layer(frames, preset, weights, kernel_size=kernel_size, **settings)
    return deblur_frames(layer, frames, mask, reference=reference, progress=progress, **facts)


def estimate_kernel(
    blurred: Tensor,
    kernel_size: KernelSize = "auto",
    preset: str = "default",
    *,
    weights: str | Path | None = None,
    mask: Tensor | None = None,
    initial_kernel: Tensor | None = None,
    **settings: Any,
) -> Tensor:
    """The (B, 1, n, n) blur kernels alone. The arguments are those of `deblur`.

    >>> import torch
    >>> estimate_kernel(torch.rand(40, 40), kernel_size=7).sum().round(decimals=3)
    tensor(1.)
    """
    facts = _facts(settings)
    layer = _layer(blurred, preset, weights, kernel_size=kernel_size, **settings)
    return layer.estimator(blurred, mask, initial_kernel=initial_kernel, **facts)


def deconvolve(
    blurred: Tensor,
    kernel: Tensor,
    preset: str = "default",
    *,
    weights: str | Path | None = None,
    mask: Tensor | None = None,
    **settings: Any,
) -> Tensor:
    """The sharp images for known kernels: (B, 1, h, w), or one for all, of odd sizes.

    Each is scaled to a sum of one. A (B, rows, columns, h, w) field of kernels is taken too.

    >>> import torch
    >>> deconvolve(torch.rand(3, 40, 40), torch.eye(5) / 5).shape
    torch.Size([3, 40, 40])
    """
    facts = _facts(settings)
    return _layer(blurred, preset, weights, **settings).deconvolver(blurred, kernel, mask, **facts)


def blur(image: Tensor, kernel: Tensor) -> Tensor:
    """Convolve each image with its kernel. The size stays, as edge pixels are repeated outwards.

    With a (B, rows, columns, h, w) field, the kernel changes smoothly from cell to cell.

    >>> import torch
    >>> blur(torch.tensor([[3.0, 3.0, 6.0]]), torch.ones(1, 3) / 3).round()
    tensor([[3., 4., 5.]])
    """
    batch = as_batch(image, "image")
    with full_precision(batch):
        return like(blur_by_field(batch, as_field(kernel, batch)), image)


def prepare_kernel(psf: Tensor) -> Tensor:
    """A measured or computed (h, w) point spread function as a kernel for `deconvolve`.

    It takes away a camera's offset and the noise around a bead, moves an origin from the corner or
    a spot from the side to the centre, crops an empty rim, and scales the sum to one. A
    `ValueError` says why if that cannot be done, as for a picture of several beads.

    >>> at_the_corner = torch.zeros(8, 8)
    >>> at_the_corner[0, [-1, 0, 1]] = torch.tensor([1.0, 2.0, 1.0])
    >>> prepare_kernel(at_the_corner)[2]
    tensor([0.0000, 0.2500, 0.5000, 0.2500, 0.0000])
    """
    if not isinstance(psf, Tensor):
        raise TypeError(f"psf must be a tensor, not {type(psf).__name__}: use torch.as_tensor")
    if psf.ndim < 2 or psf.shape[:-2].numel() != 1 or psf.numel() == 0:
        raise ValueError(f"psf must be one (h, w) plane, not {tuple(psf.shape)}: pick one")
    plane = psf.reshape(psf.shape[-2:])
    return prepared_psf(plane if plane.dtype == torch.float64 else plane.float())[0]


def confidence(blurred: Tensor, kernel: Tensor, *, mask: Tensor | None = None) -> Tensor:
    """How much of its deconvolution would improve each photo: (B,), from 0 to 1.

    It is low for a sharp photo, a moving subject, shallow focus and a failed estimate. `deblur`
    keeps that share of the change. It has no gradient.

    >>> import torch
    >>> confidence(torch.eye(64), torch.ones(1, 9) / 9)
    tensor([0.])
    """
    batch = as_batch(blurred, "blurred").detach()
    field, mask = with_unit_sum(as_field(kernel, batch).detach())[0], as_mask(mask, batch)
    if len(batch) == 0:
        return blurred.new_zeros(0)
    layer = _layer(blurred, "default", None)
    with full_precision(batch):
        photo = preprocess(batch, layer.settings, Stated(mask))
        assessment = assess(layer.scorer, photo, field, layer.settings)
        return assessment.confidence(assessment.strengths(batch.new_zeros(()))).to(blurred.dtype)


def _facts(settings: dict[str, Any]) -> dict[str, Any]:
    """Take out what may be stated for each image, and so belongs to the call and not the layer."""
    return {name: settings.pop(name, None) for name in ("noise", "value_range")}


def _layer(blurred: Tensor, preset: str, weights: str | Path | None, **options: Any) -> PMPDeblur:
    """A layer for one call. One that plain values describe is kept, on the input's device."""
    if is_being_compiled():
        return torch.compiler.disable(_layer)(blurred, preset, weights, **options)
    plain = all(isinstance(each, str | int | float | None) for each in (preset, *options.values()))
    fixed = plain and not options.get("learnable") and type(blurred) is Tensor
    if not fixed or (weights is not None and not Path(weights).is_file()):
        return _new_layer(preset, weights, options)
    file = None if weights is None else Path(weights).stat()
    version = file and (file.st_ino, file.st_mtime_ns, file.st_size)
    layer = _kept_layer(blurred.device, preset, weights, version, **options)
    if is_being_captured(blurred):
        _captured_layers.add(layer)
    return layer


@lru_cache(maxsize=8, typed=True)
def _kept_layer(
    device: torch.device,
    preset: str,
    weights: str | Path | None,
    version: object,
    /,
    **options: Any,
) -> PMPDeblur:
    with torch.inference_mode(False):  # a later call may want gradients
        return _new_layer(preset, weights, options).to(device)


def _new_layer(preset: str, weights: str | Path | None, options: dict[str, Any]) -> PMPDeblur:
    layer = (
        PMPDeblur(preset=preset, **options) if weights is None else load_weights(weights, **options)
    )
    layer.estimator.training = False  # the gates stay hard; a user's own parts keep their mode
    return layer
