"""Stages that call the user's own functions, and check what those give."""

from libc.math cimport isfinite
from libc.stdint cimport uintptr_t
from libc.string cimport memcpy

from .lanes cimport LANES, Halt, Lanes, Stage, row
from .vector cimport vec

ctypedef double (*Compiled)(double, double, void*) noexcept nogil
ctypedef double (*CompiledPlain)(double, double) noexcept nogil


cdef class Function(Stage):
    """The user's f(t, x), from the rows t and x.

    `function` has an `address` and, if the code there takes a third argument, `user_data`. If the
    address is 0, `function.on_bytes` takes and returns raw doubles, under the GIL.
    """

    cdef int out, t, x
    cdef object function
    cdef uintptr_t address, user_data
    cdef bint takes_data

    def __init__(self, int out, function, int t, int x):
        self.out, self.function, self.t, self.x = out, function, t, x
        self.address = function.address
        self.takes_data = function.user_data is not None
        self.user_data = function.user_data or 0

    cdef void advance(self, Lanes* lanes) noexcept nogil:
        cdef double* out = row(lanes, self.out)
        cdef double* t = row(lanes, self.t)
        cdef double* x = row(lanes, self.x)
        cdef int i
        if (<Halt>lanes.halt).raised:
            return
        if self.address == 0:
            self.call_python(lanes, t, x, out)
        elif self.takes_data:
            for i in range(LANES):
                out[i] = (<Compiled>self.address)(t[i], x[i], <void*>self.user_data)
        else:
            for i in range(LANES):
                out[i] = (<CompiledPlain>self.address)(t[i], x[i])

    cdef void call_python(self, Lanes* lanes, double* t, double* x, double* out) noexcept with gil:
        cdef Py_ssize_t size = LANES * sizeof(double)
        cdef bytes result
        try:
            result = self.function.on_bytes((<char*>t)[:size], (<char*>x)[:size])
            memcpy(out, <char*>result, size)
        except BaseException as error:
            (<Halt>lanes.halt).keep(error)


cdef class System(Stage):
    """A Python function of several rows. `function.on_bytes` takes and returns rows of raw doubles."""

    cdef int out
    cdef object function
    cdef list rows

    def __init__(self, int out, function, list rows):
        self.out, self.function, self.rows = out, function, rows

    cdef void advance(self, Lanes* lanes) noexcept nogil:
        if not (<Halt>lanes.halt).raised:
            self.call_python(lanes)

    cdef void call_python(self, Lanes* lanes) noexcept with gil:
        cdef Py_ssize_t k, size = LANES * sizeof(double)
        cdef bytes result
        try:
            result = self.function.on_bytes(b"".join([(<char*>row(lanes, k))[:size] for k in self.rows]))
            for k in range(len(result) // size):
                memcpy(row(lanes, self.out + k), <char*>result + k * size, size)
        except BaseException as error:
            (<Halt>lanes.halt).keep(error)


cdef class Finite(Stage):
    """Passes on a function's `result`, or halts with `function.not_finite(t, x, result)`."""

    cdef int out, result, t, x
    cdef object function

    def __init__(self, int out, function, int result, int t, int x):
        self.out, self.function, self.result, self.t, self.x = out, function, result, t, x

    cdef void advance(self, Lanes* lanes) noexcept nogil:
        cdef double* result = row(lanes, self.result)
        cdef int i
        if not isfinite(vec.sum(result, LANES)) and not (<Halt>lanes.halt).raised:
            for i in range(LANES):
                if not isfinite(result[i]):
                    with gil:
                        (<Halt>lanes.halt).keep(self.function.not_finite(
                            row(lanes, self.t)[i], row(lanes, self.x)[i], result[i]))
                    break
        memcpy(row(lanes, self.out), result, LANES * sizeof(double))
