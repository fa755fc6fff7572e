"""Checks on what users pass in, and the one place where shapes and dtypes are made uniform."""

from contextlib import AbstractContextManager, nullcontext
from numbers import Integral
from typing import Literal

import torch
from torch import Tensor

KernelSize = int | Literal["auto"]


def as_batch(image: Tensor, name: str) -> Tensor:
    """A checked image as a contiguous (B, C, H, W) tensor of at least single precision."""
    _check_floats(image, name, "divide 8-bit values by 255")
    if not 2 <= image.ndim <= 4:
        raise ValueError(
            f"{name} must be (B, C, H, W), (C, H, W) or (H, W), not {tuple(image.shape)}"
        )
    if 0 in image.shape[-3:]:
        raise ValueError(f"{name} must have channels and pixels, not shape {tuple(image.shape)}")
    batch = image if image.ndim == 4 else image[(None,) * (4 - image.ndim)]
    if batch.shape[-1] in (1, 3, 4) and batch.shape[1] > 4 and batch.shape[2] > 4:
        raise ValueError(
            f"{name} of shape {tuple(image.shape)} seems to have its channels last: "
            "use .movedim(-1, -3)"
        )
    return batch.to(torch.promote_types(image.dtype, torch.float32)).contiguous()


def as_kernels(kernel: Tensor, batch: Tensor, name: str = "kernel") -> Tensor:
    """A checked kernel as (B, 1, h, w), to suit `batch`. A single one serves every image."""
    _check_floats(kernel, name, "convert it and scale it to sum 1")
    if not 2 <= kernel.ndim <= 4 or (kernel.ndim == 4 and kernel.shape[1] != 1):
        raise ValueError(
            f"{name} must be (B, 1, h, w), (B, h, w), (h, w) or a field, not {tuple(kernel.shape)}"
        )
    height, width = kernel.shape[-2:]
    if height % 2 == 0 or width % 2 == 0:
        raise ValueError(f"{name} must have odd sizes, not {height}×{width}: pad it with zeros")
    if height > batch.shape[-2] or width > batch.shape[-1]:
        raise ValueError(
            f"{name} of {height}×{width} is larger than the image of "
            f"{batch.shape[-2]}×{batch.shape[-1]}: crop the kernel"
        )
    count = 1 if kernel.ndim == 2 else kernel.shape[0]
    if count != batch.shape[0] and count != 1:
        raise ValueError(
            f"{name} has a batch of {count} for {batch.shape[0]} images: pass one, or one for each"
        )
    if kernel.device != batch.device:
        raise ValueError(f"{name} is on {kernel.device}: move it to the image's {batch.device}")
    return (
        kernel.to(batch.dtype).reshape(count, 1, height, width).expand(batch.shape[0], -1, -1, -1)
    )


def as_field(kernel: Tensor, batch: Tensor) -> Tensor:
    """A checked field of kernels, or a kernel as a 1×1 field: (B, rows, columns, h, w)."""
    if not isinstance(kernel, Tensor) or kernel.ndim != 5:
        return as_kernels(kernel, batch)[:, None]
    if 0 in kernel.shape[1:3]:
        raise ValueError(f"a field needs rows and columns of kernels, not {tuple(kernel.shape)}")
    as_kernels(kernel[:, 0, :1], batch)
    return kernel.to(batch.dtype).expand(batch.shape[0], -1, -1, -1, -1)


def as_mask(mask: Tensor | None, batch: Tensor) -> Tensor | None:
    """A checked mask as (B, 1, H, W) booleans. A single one serves every image."""
    if mask is None:
        return None
    if not isinstance(mask, Tensor):
        raise TypeError(f"mask must be a tensor, not {type(mask).__name__}: use torch.as_tensor")
    shape = batch.shape[-2:]
    fits = mask.shape[-2:] == shape and mask.shape[:-2].numel() in (1, batch.shape[0])
    if not fits or mask.ndim > 4 or (mask.ndim == 4 and mask.shape[1] != 1):
        raise ValueError(
            f"mask must be (B, 1, H, W), (B, H, W) or (H, W) for images of {tuple(batch.shape)}, "
            f"not {tuple(mask.shape)}"
        )
    if mask.device != batch.device:
        raise ValueError(f"mask is on {mask.device}: move it to the image's {batch.device}")
    return (
        (mask != 0).reshape(mask.shape[:-2].numel(), 1, *shape).expand(batch.shape[0], -1, -1, -1)
    )


def like(batch: Tensor, image: Tensor) -> Tensor:
    """Undo `as_batch`."""
    return batch.reshape(image.shape).to(image.dtype).contiguous()


def check_kernel_size(size: object, batch: Tensor | None = None) -> None:
    if isinstance(size, bool) or not isinstance(size, Integral):
        raise TypeError(f"kernel_size must be an odd integer or 'auto', not {size!r}")
    size = int(size)
    if size < 3 or size % 2 == 0:
        raise ValueError(
            f"kernel_size must be odd and at least 3: try {max(size | 1, 3)}, not {size}"
        )
    if batch is not None and size > min(batch.shape[-2:]):
        raise ValueError(
            f"kernel_size {size} is too large for an image of {batch.shape[-2]}×{batch.shape[-1]}: "
            "keep it below a third of the shorter side"
        )


def full_precision(batch: Tensor) -> AbstractContextManager[object]:
    """A context that holds autocast off: FFTs refuse half precision, and the solvers need more."""
    kind = batch.device.type
    active = torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind)
    return torch.autocast(kind, enabled=False) if active else nullcontext()


def _check_floats(value: object, name: str, remedy: str) -> None:
    if not isinstance(value, Tensor):
        picture = hasattr(value, "getbands")  # Pillow's
        convert = "torchvision.transforms.functional.to_tensor" if picture else "torch.as_tensor"
        raise TypeError(f"{name} must be a tensor, not {type(value).__name__}: use {convert}")
    if not value.is_floating_point():
        raise TypeError(f"{name} must hold floats, not {value.dtype}: {remedy}")
