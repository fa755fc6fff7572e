"""What `deblur` returns."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

from torch import Tensor

_EXTRAS = (
    *("confidence", "already_sharp", "field", "expected_gain"),
    *("tone_curve", "noise", "mask", "value_range"),
)


class _Pair(NamedTuple):
    image: Tensor
    kernel: Tensor


class Deblurred(_Pair):
    """The restored images and their (B, 1, n, n) kernels. It unpacks as these two.

    Attributes:
        confidence: (B,), from 0 to 1: the share restored, which is how much of the
            deconvolution's change was kept.
        already_sharp: (B,), true where an image was left as it was because no blur shows.
        field: (B, rows, columns, n, n) kernels across the frame. `kernel` is its centre.
        expected_gain: (B,): the gain in dB that the scorer expects. NaN without the fall-back.
        tone_curve: (B,): the gamma that each image was taken to have.
        noise: (B,): its standard deviation in each channel, in the image's units.
        mask: (B, 1, H, W), true at the pixels that counted.
        value_range: (B, 2, C): the black and the white of each channel.
    """

    confidence: Tensor
    already_sharp: Tensor
    field: Tensor
    expected_gain: Tensor
    tone_curve: Tensor
    noise: Tensor
    mask: Tensor
    value_range: Tensor

    def __new__(cls, image: Tensor, kernel: Tensor, **extras: Tensor) -> "Deblurred":
        for name in extras.keys() - _EXTRAS:
            raise TypeError(f"a result has no {name!r}: choose from {', '.join(_EXTRAS)}")
        result = super().__new__(cls, image, kernel)
        vars(result).update({name: extras[name] for name in _EXTRAS if name in extras})
        return result

    @classmethod
    def empty(cls, image: Tensor, kernel: Tensor) -> "Deblurred":
        """For a batch of no images."""
        facts = dict.fromkeys(_EXTRAS, image.new_zeros(0)) | {
            "field": kernel[:, None],
            "already_sharp": image.new_zeros(0).bool(),
            "mask": image[:, :1].bool(),
            "value_range": image.new_zeros(0, 2, image.shape[1]),
        }
        return cls(image, kernel, **facts)


def _named(result: Deblurred) -> dict[str, Any]:
    return {"image": result.image, "kernel": result.kernel, **vars(result)}


def _replace(result: Deblurred, **changes: Tensor) -> Deblurred:
    return Deblurred(**_named(result) | changes)


def _as_dict(result: Deblurred) -> Callable[[], dict[str, Tensor]]:
    return super(Deblurred, result)._asdict


# torch would flatten a named tuple to its two items, whatever is registered for it. It knows one
# by a callable `_asdict` on the class, so here only instances have that.
setattr(Deblurred, "_asdict", property(_as_dict))  # noqa: B010
setattr(Deblurred, "_replace", _replace)  # noqa: B010
# torch has no public registry. Should this one change, only pytree maps would drop the attributes.
with suppress(ImportError, AttributeError, TypeError):
    from torch.utils._pytree import GetAttrKey, register_pytree_node

    register_pytree_node(
        Deblurred,
        lambda result: (list(_named(result).values()), list(_named(result))),
        lambda values, names: Deblurred(**dict(zip(names, values))),
        serialized_type_name="torchpmp.Deblurred",
        flatten_with_keys_fn=lambda result: (
            [(GetAttrKey(name), value) for name, value in _named(result).items()],
            list(_named(result)),
        ),
    )
