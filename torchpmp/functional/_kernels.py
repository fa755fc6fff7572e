"""Kernel geometry: normalising, cleaning, measuring and centring (B, 1, h, w) kernels."""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, pad

from ._constants import per_shape
from ._pieces import piece_masses
from ._resampling import distances, offsets, positions, soften, translate, zoom
from ._thresholds import threshold_gate, wants_gradient

PLANE = (-2, -1)
_TAIL = 0.004  # of the mass, which may lie beyond a kernel's ends
_LENS_SPOT = 0.7  # pixels
_KERNEL_GATES = 0.25  # of the temperature: wider ones leave a haze that hides the slope


def identity_like(kernel: Tensor) -> Tensor:
    """Kernels that leave an image as it is."""
    return _identity(*kernel.shape[-2:], kernel).expand_as(kernel)


@per_shape
def _identity(height: int, width: int, like: Tensor) -> Tensor:
    return fit_window(like.new_ones(1, 1), height, width)


def disc_kernels(radii: Tensor, size: int) -> Tensor:
    """(count, 1, size, size): the blur of a lens that is out of focus."""
    return normalise((radii.view(-1, 1, 1, 1) + 0.5 - distances(size, radii)).clamp(0, 1))


def line_kernels(lengths: Tensor, angles: Tensor, size: int) -> Tensor:
    """(lengths · angles, 1, size, size): straight shakes at an even speed."""
    steps, sine, cosine = (
        offsets(size, angles),
        *(f(angles)[:, None, None] for f in (Tensor.sin, Tensor.cos)),
    )
    along, across = steps * cosine + steps[:, None] * sine, steps[:, None] * cosine - steps * sine
    ends = (lengths.view(-1, 1, 1, 1) / 2 + 0.5 - along.abs()).clamp(0, 1)
    return normalise((ends * (1 - across.abs()).relu()).view(-1, 1, size, size))


def normalise(kernel: Tensor) -> Tensor:
    """Clamp at zero and scale to sum one. A kernel with nothing left becomes the identity."""
    kernel = kernel.relu()
    total = kernel.sum(PLANE, keepdim=True)
    empty = total < 1e-6
    return identity_like(kernel).where(empty, kernel / (total + empty))


def with_unit_sum(field: Tensor) -> tuple[Tensor, Tensor]:
    """A user's field with each kernel scaled to sum one, and (B, 1, 1, 1): whether it has any.

    A tap that is not finite counts as zero, and a kernel with no sum becomes the identity.
    """
    field = field.nan_to_num(0, 0, 0)
    total = field.sum(PLANE, keepdim=True)
    empty = total == 0
    return identity_like(field).where(empty, field / (total + empty)), ~empty.all(1).all(1, True)


def drop_faint_taps(kernel: Tensor, fraction: Tensor | float, temperature: float = 0) -> Tensor:
    """Zero the taps below `fraction` of the peak, and normalise."""
    taps = kernel.relu()
    peak = taps.amax(PLANE, keepdim=True).clamp_min(1e-12)
    return normalise(taps * threshold_gate(taps / peak, fraction, _KERNEL_GATES * temperature))


def clean_up_kernel(
    kernel: Tensor, fraction: Tensor | float, mass: Tensor | float | None, temperature: float = 0
) -> Tensor:
    """Drop the taps below `fraction` of the peak, and scale each (B, 1, h, w) kernel to sum one.

    With a `mass`, also drop the 8-connected pieces that are lighter, but never the heaviest.
    """
    strong = drop_faint_taps(kernel, fraction, temperature)
    if mass is None:
        return strong
    masses = piece_masses(strong if temperature else strong.detach(), strong > 0)
    heaviest = masses == masses.amax(PLANE, keepdim=True)
    kept = strong.where(
        heaviest, strong * threshold_gate(masses, mass, _KERNEL_GATES * temperature)
    )
    kept = kept / kept.sum(PLANE, keepdim=True)
    if not wants_gradient(mass):
        return kept
    # Zero in value. It lets `mass` learn from a kernel in one piece, by counting each dropped
    # tap as a light piece of its own.
    faint = kernel.detach() * (strong == 0)
    gate = threshold_gate(faint.abs(), mass)
    return kept + faint * (gate - gate.detach())


def rescaled(kernel: Tensor, factor: Tensor | float, size: int) -> Tensor:
    """Each kernel enlarged by one factor, or by its own (B, 1, 1, 1), onto `size` taps."""
    if not isinstance(factor, Tensor) and factor == 1 and kernel.shape[-1] == size:
        return kernel
    return normalise(zoom(kernel, factor, size))


def thinned(kernel: Tensor, strength: float) -> Tensor:
    """An unsharp mask, which narrows a path and keeps the weights along it."""
    return normalise(kernel.lerp(soften(kernel, _LENS_SPOT), -strength)) if strength else kernel


def centre_of_mass(kernel: Tensor) -> tuple[Tensor, Tensor]:
    """How far below and right of the origin each kernel's mass lies, as (B, 1, 1, 1)."""
    rows, columns = (offsets(length, kernel) for length in kernel.shape[-2:])
    return (
        (kernel * rows[:, None]).sum(PLANE, keepdim=True),
        (kernel * columns).sum(PLANE, keepdim=True),
    )


def spread(kernel: Tensor) -> Tensor:
    """The root-mean-square distance of each kernel's mass from its centre, as (B, 1, 1, 1)."""
    rows, columns = (offsets(length, kernel) for length in kernel.shape[-2:])
    down, right = centre_of_mass(kernel)
    distances = (rows[:, None] - down).square() + (columns - right).square()
    return (kernel * distances).sum(PLANE, keepdim=True).sqrt()


def extent(kernel: Tensor, tail: float = 0) -> Tensor:
    """(B,): the side of the window about the origin that holds all but a `tail` of the mass.

    Of a field, it holds that much of every kernel.
    """
    rows, columns = (offsets(length, kernel).abs() for length in kernel.shape[-2:])
    radii = positions(max(kernel.shape[-2:]) // 2 + 1, kernel)
    rings = rows[:, None].maximum(columns).flatten().long()
    taps = kernel.detach().abs().flatten(1, -3).flatten(2)
    masses = taps.new_zeros(*taps.shape[:2], len(radii)).index_add_(2, rings, taps)
    beyond = masses @ (radii[:, None] > radii).to(taps.dtype)
    return 2 * (beyond > tail).sum(2).amax(1) + 1


def core(kernel: Tensor) -> Tensor:
    """The mass of each kernel's heaviest 3 × 3 taps, as (B,)."""
    return 9 * avg_pool2d(pad(kernel, (1, 1, 1, 1)), 3, 1).amax((1, 2, 3))


def centre(
    kernel: Tensor, room: float | None = None, exactly: bool = False, frames: int = 1
) -> Tensor:
    """Move the centre of mass to the origin, by whole pixels or `exactly`.

    With `room`, only as far as leaves that many pixels between the kernel's tails and its window's
    edges, or as many as the window allows. The `frames` of one image all move as the first does.
    """
    taps, size = kernel if exactly else kernel.detach(), max(kernel.shape[-2:])
    taps = fit_window(taps, size, size) if min(kernel.shape[-2:]) < size else taps
    profiles = torch.stack((taps.sum(-1), taps.sum(-2)))
    shifts = -(profiles @ offsets(size, taps)[:, None])[..., None]
    shifts = shifts if room is None else _sparing_tails(shifts, profiles.detach(), room)
    shifts = shifts if frames == 1 else shifts[:, ::frames].repeat_interleave(frames, 1)
    if exactly:
        return normalise(translate(kernel, *shifts))
    down, right = shifts.round()
    return normalise(_moved(_moved(kernel, right).mT, down).mT)


def _moved(kernel: Tensor, right: Tensor) -> Tensor:
    """By whole pixels. What leaves the window is lost."""
    places = positions(kernel.shape[-1], kernel)
    return kernel @ (places[:, None] + right == places).to(kernel.dtype)


def _sparing_tails(shift: Tensor, profile: Tensor, room: float) -> Tensor:
    # A product, because older torch has no deterministic `cumsum` on CUDA.
    length = profile.shape[-1]
    running = profile @ profile.new_ones(length, length).triu()
    before, after = (
        (mass < _TAIL).sum(-1, keepdim=True, dtype=shift.dtype)[..., None]
        for mass in (running, running[..., -1:] - running + profile)
    )
    room_each = before.lerp(after, 0.5).clamp_max(room)
    return shift.clamp(room_each - before, after - room_each)


def fit_window(kernel: Tensor, height: int, width: int) -> Tensor:
    """Cut or pad to `height` × `width`, keeping the origin at (h // 2, w // 2)."""
    top, left = height // 2 - kernel.shape[-2] // 2, width // 2 - kernel.shape[-1] // 2
    bottom, right = height - kernel.shape[-2] - top, width - kernel.shape[-1] - left
    return pad(kernel, (left, right, top, bottom))
