"""Argument checks whose errors name the argument."""

import math
import numbers
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
FLOAT = np.dtype(float)
Indices = NDArray[np.intp]
Flags = NDArray[np.bool_]
T = TypeVar("T")

MAX_HORIZON = 100_000
# What one call may allocate. Sizes that are each allowed can multiply to far more.
MAX_BYTES = 4 * 2**30


def real_array(value: Any, name: str, *, finite: bool = True) -> Array:
    """A read-only copy, so that nothing the caller does later can change it."""
    array = _frozen_copy(value, name)
    # Steps pass through here, and counting takes a third as long as `all` or `any`.
    if finite and np.count_nonzero(np.isfinite(array)) < array.size:
        raise ValueError(f"{name} must be finite, but holds NaN or infinity")
    if not finite and np.isnan(array).any():
        raise ValueError(f"{name} must not hold NaN")
    return array


def with_holes(value: Any, name: str) -> Array:
    """The same, with NaN for what is missing."""
    array = _frozen_copy(value, name)
    if np.count_nonzero(np.isinf(array)):
        raise ValueError(f"{name} holds infinity; what is missing must be NaN")
    return array


def _frozen_copy(value: Any, name: str) -> Array:
    try:
        raw = np.asarray(value)
        if value is None or raw.dtype.kind not in "biufO":
            raise TypeError
        array = np.array(raw, dtype=np.float64, order="C")
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be an array of real numbers, not {value!r:.60}") from None
    array.setflags(write=False)
    return array


def shaped(value: Any, name: str, *shapes: tuple[int, ...], finite: bool = True) -> Array:
    array = real_array(value, name, finite=finite)
    if array.ndim == 0 and (1,) in shapes:
        return array.reshape(1)
    if array.shape not in shapes:
        wanted = " or ".join(map(str, shapes))
        raise ValueError(f"{name} must have shape {wanted}, not {array.shape}")
    return array


def rows(value: Any, name: str, size: int) -> Array:
    """One vector of `size` numbers, or a stack of them."""
    array = np.atleast_1d(real_array(value, name))
    if array.ndim > 2 or array.shape[-1] != size:
        raise ValueError(f"{name} must have shape ({size},) or (k, {size}), not {array.shape}")
    return array


def listed(array: Array | None) -> list[float]:
    """As the core takes it: empty for None."""
    return [] if array is None else array.tolist()


def per_row(value: Any, name: str, count: int) -> NDArray[Any]:
    array = np.array(value)
    if array.shape != (count,):
        raise ValueError(f"{name} must have shape ({count},), not {array.shape}")
    return array


def square(value: Any, name: str, *, stacked: bool = False) -> Array:
    """A matrix from itself or from its diagonal; with `stacked`, also one for each stage."""
    array = np.atleast_1d(real_array(value, name))
    if array.ndim == 1:
        array = real_array(np.diag(array), name)
    if array.size == 0 or array.ndim > 2 + stacked or array.shape[-1] != array.shape[-2]:
        forms = "a diagonal or a square matrix" + (", or one for each stage" if stacked else "")
        raise ValueError(f"{name} must be {forms}, not of shape {array.shape}")
    return array


def whole(value: Any, name: str, minimum: int, maximum: int = 2**31 - 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, not {value!r:.60}")
    if not minimum <= int(value) <= maximum:
        bound = f"at least {minimum}" if int(value) < minimum else f"at most {maximum:,}"
        raise ValueError(f"{name} must be {bound}, not {value}")
    return int(value)


def require_memory(size: float, subject: str) -> None:
    """`subject` names the arguments whose product gives `size` bytes."""
    if size > MAX_BYTES:
        sizes = f"about {size / 2**30:,.0f} GiB, and the limit is {MAX_BYTES >> 30}"
        raise ValueError(f"{subject} would need {sizes}")


def printable(text: object) -> str:
    """With escapes for the characters that a terminal would obey."""
    return "".join(c if c.isprintable() or c in "\n\xa0" else ascii(c)[1:-1] for c in str(text))


def seed_value(value: Any) -> int:
    return whole(value, "seed", 0, 2**128)


def thread_count(value: Any) -> int:
    """The core's convention: zero for all cores."""
    return 0 if value is None else whole(value, "threads", 1)


def number(value: Any, name: str, *, zero: bool = False) -> float:
    """A finite number above zero, or with `zero`, at least zero."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, not {value!r:.60}")
    result = float(value)
    if not math.isfinite(result) or result < 0 or (result == 0 and not zero):
        sign = "not negative" if zero else "positive"
        raise ValueError(f"{name} must be finite and {sign}, not {value}")
    return result


def probability(value: Any, name: str) -> float:
    result = number(value, name)
    if not 0.5 <= result < 1:
        raise ValueError(f"{name} must be at least 0.5 and below 1, such as 0.95, not {value}")
    return result


def choice(value: Any, name: str, options: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, not {value!r}")
    return value


def instance(value: Any, name: str, kind: type[T]) -> T:
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be a d3roc.{kind.__name__}, not {type(value).__name__}")
    return value


def names(given: Sequence[str] | None, argument: str, prefix: str, size: int) -> tuple[str, ...]:
    if given is None:
        return tuple(f"{prefix}{i}" for i in range(size))
    if isinstance(given, str) or len(given) != size or not all(isinstance(n, str) for n in given):
        raise ValueError(f"{argument} must be a list of {size} names, not {given!r}")
    return tuple(given)


def positions(keys: Any, name: str, names: Sequence[str], size: int) -> tuple[int, ...]:
    """Where names or positions lie in a vector of `size` entries."""
    found = []
    for key in [keys] if isinstance(keys, str | numbers.Integral) else keys:
        if not isinstance(key, str):
            found.append(whole(key, name, 0, size - 1))
        elif key in names:
            found.append(names.index(key))
        elif names:
            raise ValueError(f"{name} has {key!r}, which is none of {', '.join(names)}")
        else:
            raise ValueError(f"{name} has {key!r}, but the data has no names: give it model=")
    if len(set(found)) < len(found):
        raise ValueError(f"{name} lists the same entry twice")
    return tuple(found)


class Frozen:
    """Base of objects that the core has a copy of, cached as `native`.

    Assigning to an attribute would not reach that copy, so it is refused. Pickles leave the copy
    out; it is made again on first use.
    """

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self.__dict__:
            raise AttributeError(f"{type(self).__name__}.{name} is read-only: make a new object")
        super().__setattr__(name, value)

    def _for_model(self, model: Any, make: Callable[[Any], T]) -> T:
        """`make(model)`, remembered, so that problems that share this object are quick to make."""
        known, made = self.__dict__.get("_native", (None, None))
        if known is not model:
            self.__dict__["_native"] = model, (made := make(model))
        return cast(T, made)

    def __getstate__(self) -> dict[str, Any]:
        return {
            name: value
            for name, value in self.__dict__.items()
            if not name.lstrip("_").startswith("native")
        }
