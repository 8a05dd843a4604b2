"""The user's own functions: calling them, and saying clearly what they did wrong."""

import ctypes
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from . import checks
from .checks import Floats

# A compiled f(t, x) has this C signature, as `scipy.LowLevelCallable` spells it.
_PLAIN = "double (double, double)"
# It may instead have this one, which takes a pointer to the user's data as well.
_WITH_DATA = "double (double, double, void *)"

# A path's value alone and in a batch may differ by this share of the largest value. A function that
# iterates until all of its values converge gives each slightly differently alone.
SAME = 1e-6


def call(name: str, function: Callable[..., Any], *arguments: Floats) -> Floats:
    """Call the user's function and return its result as floats.

    An exception that it raises is passed on, with a note of how it was called.
    """
    try:
        result = function(*arguments)
    except Exception as error:
        shapes = " and ".join(str(argument.shape) for argument in arguments)
        error.add_note(f"Raised by {name}, which wienerwalk called with arrays of shape {shapes}.")
        raise
    if isinstance(result, np.ndarray) and np.any(getattr(result, "mask", False)):
        raise ValueError(f"{name} returned masked values. Fill them in, as with .filled(0).")
    try:
        if result is None or np.iscomplexobj(result):
            raise TypeError
        return np.asarray(result, dtype=np.float64)
    except (TypeError, ValueError):
        raise TypeError(
            f"{name} must return an array of real numbers, but returned {checks.brief(result)}."
        ) from None


def is_function(given: object) -> bool:
    """Return whether this is a callable, or a `scipy.LowLevelCallable`, which is not callable."""
    return callable(given) or (isinstance(given, tuple) and hasattr(given, "signature"))


def _capsule(function: str, *arguments: Any) -> Any:
    """Call CPython's capsule API without touching the prototypes that other libraries share."""
    types: list[Any] = [ctypes.py_object, ctypes.c_char_p][: len(arguments)]
    return ctypes.PYFUNCTYPE(ctypes.c_void_p, *types)((function, ctypes.pythonapi))(*arguments)


class PointFunction:
    """A user's function f(t, x), wrapped for the engine's `Function` stage.

    It may be a number, a NumPy callable, or compiled code: a Numba `cfunc`, a ctypes function
    pointer, or a `scipy.LowLevelCallable`.
    """

    def __init__(self, name: str, function: Any) -> None:
        self.name, self.function, self.address = name, function, 0
        self.user_data: int | None = None
        self._calls, self._last_number = 0, math.nan
        self.constant = checks.real(name, function) if isinstance(function, checks.Number) else None
        pointer = getattr(function, "ctypes", None) if hasattr(function, "address") else function
        if isinstance(pointer, ctypes._CFuncPtr):  # type: ignore[attr-defined]  # noqa: SLF001
            types = [pointer.restype, *(pointer.argtypes or ())]
            names = [getattr(kind, "__name__", "void").removeprefix("c_") for kind in types]
            signature = f"{names[0]} ({', '.join(names[1:])})".replace("void_p", "void *")
            self._bind(signature, ctypes.cast(pointer, ctypes.c_void_p).value, 0)
        elif isinstance(function, tuple) and hasattr(function, "signature"):  # LowLevelCallable
            capsule, signature = tuple.__getitem__(function, 0), function.signature
            address = _capsule("PyCapsule_GetPointer", capsule, signature.encode())
            self._bind(signature, address, _capsule("PyCapsule_GetContext", capsule))
        elif self.constant is None and not callable(function):
            raise TypeError(f"{name} must be a function of (t, x), not {checks.brief(function)}.")

    def _bind(self, signature: str, address: int | None, user_data: int | None) -> None:
        """Check a compiled function's signature, and keep its address and its user data."""
        if signature not in (_PLAIN, _WITH_DATA):
            raise TypeError(
                f"{self.name} is compiled with the signature '{signature}', but must have "
                f"'{_PLAIN}' or '{_WITH_DATA}', for (t, x)."
            )
        if not address:
            raise ValueError(f"{self.name} is a null pointer: pass a compiled function.")
        self.address = address
        self.user_data = (user_data or 0) if signature == _WITH_DATA else None

    @property
    def needs_gil(self) -> bool:
        return self.constant is None and not self.address

    def at(self, t: float, x: float) -> float:
        if self.constant is not None:
            return self.constant
        result = float(self.on_arrays(np.full(2, t), np.full(2, x))[0])
        if not math.isfinite(result):
            raise self.not_finite(t, x, result)
        return result

    def on_bytes(self, t: bytes, x: bytes) -> bytes:
        return self.on_arrays(np.frombuffer(t), np.frombuffer(x)).tobytes()

    def on_arrays(self, t: Floats, x: Floats) -> Floats:
        if self.address:
            double, data = ctypes.c_double, [] if self.user_data is None else [self.user_data]
            prototype = ctypes.CFUNCTYPE(double, double, double, *[ctypes.c_void_p] * len(data))
            compiled = prototype(self.address)
            return np.array([compiled(*point, *data) for point in zip(t, x, strict=True)])
        result = self._call(t, x)
        if result.shape not in ((), x.shape):
            raise ValueError(
                f"{self.name} must work elementwise: given arrays of shape {x.shape}, "
                f"it returned shape {result.shape}."
            )
        # Check for mixing on calls 1, 2, 4, 8 and so on, and whenever a scalar result changes.
        self._calls += 1
        if self._calls.bit_count() == 1 or not (result.ndim or result == self._last_number):
            self._refuse_mixing(t, x, result)
            self._last_number = math.nan if result.ndim else float(result)
        return result if result.ndim else np.full(x.shape, result)

    def _call(self, t: Floats, x: Floats) -> Floats:
        return call(self.name, self.function, t.copy(), x.copy())

    def _refuse_mixing(self, t: Floats, x: Floats, result: Floats) -> None:
        """Refuse a function whose value on one path depends on the others in its batch."""
        together = np.broadcast_to(result, x.shape)
        if not np.isfinite(together).all():
            return  # values that are not finite get an error of their own
        allowed = SAME * np.abs(together).max()
        for k in {x.argmin(), x.argmax(), t.argmin(), t.argmax()}:
            with np.errstate(all="ignore"):
                alone = self._call(np.full(x.shape, t[k]), np.full(x.shape, x[k])).flat[0]
            # A function that draws its own random numbers differs between calls, and is allowed.
            if not abs(alone - together[k]) <= allowed and (self._call(t, x) == result).all():
                raise ValueError(
                    f"{self.name} must work elementwise, but it mixes the paths: at t={t[k]:g}, "
                    f"x={x[k]:g} it gave {together[k]:g} among others and {alone:g} alone. "
                    "np.max(a, b) and np.min(a, b) do that, so write np.maximum or np.minimum; "
                    "so does a test of t[0] or x[0], so write np.where."
                )

    def not_finite(self, t: float, x: float, result: float) -> ValueError:
        return ValueError(
            f"{self.name} returned {'NaN' if np.isnan(result) else result} at t={t:g}, x={x:g}. "
            "It must be finite wherever a path can step; if x must be positive, "
            "use np.maximum(x, 0)."
        )


@dataclass(frozen=True)
class Raised:
    """A function of (t, x) with a constant amount added to it."""

    function: PointFunction
    amount: float

    def __call__(self, t: Floats, x: Floats) -> Floats:
        return self.function.on_arrays(t, x) + self.amount
