"""The user's own functions: calling them, and saying clearly what they did wrong."""

import ctypes
import numbers
from collections.abc import Callable
from typing import Any

import numpy as np

from . import checks
from .checks import Floats

_PLAIN, _WITH_DATA = "double (double, double)", "double (double, double, void *)"


def call(name: str, function: Callable[..., Any], *arguments: Floats) -> Floats:
    """The function's result as floats. Its own exception goes through, with a note."""
    try:
        result = function(*arguments)
    except Exception as error:
        shapes = " and ".join(str(argument.shape) for argument in arguments)
        error.add_note(f"Raised by {name}, which wienerwalk called with arrays of shape {shapes}.")
        raise
    try:
        if result is None or np.iscomplexobj(result):
            raise TypeError
        return np.asarray(result, dtype=np.float64)
    except (TypeError, ValueError):
        raise TypeError(
            f"{name} must return an array of real numbers, but returned {checks.brief(result)}."
        ) from None


def _capsule(function: str, result: Any, *arguments: Any) -> Any:
    """Call CPython's capsule API without touching the prototypes that other libraries share."""
    types: list[Any] = [ctypes.py_object, ctypes.c_char_p][: len(arguments)]
    return ctypes.PYFUNCTYPE(result, *types)((function, ctypes.pythonapi))(*arguments)


class PointFunction:
    """f(t, x), for the engine's `Function` stage.

    It may be a number, a NumPy callable, or compiled code: a Numba `cfunc`, a ctypes function
    pointer, or a `scipy.LowLevelCallable`.
    """

    def __init__(self, name: str, function: Any) -> None:
        self.name, self.function, self.address = name, function, 0
        self.user_data: int | None = None
        self.constant = checks.real(name, function) if isinstance(function, numbers.Real) else None
        pointer = getattr(function, "ctypes", None) if hasattr(function, "address") else function
        if isinstance(pointer, ctypes._CFuncPtr):  # type: ignore[attr-defined]
            types = [pointer.restype, *(pointer.argtypes or ())]
            names = [getattr(kind, "__name__", "void").removeprefix("c_") for kind in types]
            signature = f"{names[0]} ({', '.join(names[1:])})".replace("void_p", "void *")
            self._bind(signature, ctypes.cast(pointer, ctypes.c_void_p).value, 0)
        elif isinstance(function, tuple) and hasattr(function, "signature"):  # LowLevelCallable
            capsule, signature = tuple.__getitem__(function, 0), function.signature
            self._bind(
                signature,
                _capsule("PyCapsule_GetPointer", ctypes.c_void_p, capsule, signature.encode()),
                _capsule("PyCapsule_GetContext", ctypes.c_void_p, capsule),
            )
        elif self.constant is None and not callable(function):
            raise TypeError(f"{name} must be a function of (t, x), not {checks.brief(function)}.")

    def _bind(self, signature: str, address: int | None, user_data: int | None) -> None:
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
        if self.address:
            double = ctypes.c_double
            prototype = ctypes.CFUNCTYPE(double, double, double, ctypes.c_void_p)
            plain = ctypes.CFUNCTYPE(double, double, double)
            extra = () if self.user_data is None else (self.user_data,)
            result = (prototype if extra else plain)(self.address)(t, x, *extra)
        else:
            arguments = (np.full(2, value).tobytes() for value in (t, x))
            result = np.frombuffer(self.on_bytes(*arguments))[0]
        if not np.isfinite(result):
            raise self.not_finite(t, x, result)
        return float(result)

    def on_bytes(self, t: bytes, x: bytes) -> bytes:
        values = np.frombuffer(x).copy()
        result = call(self.name, self.function, np.frombuffer(t).copy(), values)
        if result.ndim == 0:
            result = np.full_like(values, result)
        elif result.shape != values.shape:
            raise ValueError(
                f"{self.name} must work elementwise: given arrays of shape {values.shape}, "
                f"it returned shape {result.shape}."
            )
        return result.tobytes()

    def not_finite(self, t: float, x: float, result: float) -> ValueError:
        return ValueError(
            f"{self.name} returned {'NaN' if np.isnan(result) else result} at t={t:g}, x={x:g}. "
            "It must be finite wherever a path can step; if x must be positive, "
            "use np.maximum(x, 0)."
        )
