"""Series for Brownian motion in a band.

Each has two forms: one by images, quick for short times, and one by eigenfunctions, quick
for long ones. For the exit from (-1, 1) their terms shrink alike at t = 2 / pi. On either
side of that, the fifth term is below 1e-50 of the first.
"""

from libc.math cimport M_PI, erfc, exp, expm1, log, sin, sqrt

cdef double CROSSOVER = 2 / M_PI
cdef double DECAY = M_PI * M_PI / 8


cdef inline double correction(double q) noexcept nogil:
    """1 - 3q + 5q^3 - 7q^6: either form of the density, over its first term."""
    cdef double q3 = q * q * q
    return 1 - 3 * q + q3 * (5 - 7 * q3)


cdef inline double tail_correction(double q) noexcept nogil:
    """The survival function over its first term."""
    cdef double q3 = q * q * q
    return 1 - q / 3 + q3 * (0.2 - q3 / 7)


cdef double density(double t) noexcept nogil:
    if t < 1e-4:  # exp(-1 / 2t) has long underflowed
        return 0
    if t < CROSSOVER:
        return sqrt(2 / (M_PI * t)) / t * exp(-0.5 / t) * correction(exp(-4 / t))
    return M_PI / 2 * exp(-DECAY * t) * correction(exp(-8 * DECAY * t))


cdef double distribution(double t) noexcept nogil:
    if t <= 0:
        return 0
    if t >= CROSSOVER:
        return 1 - survival(t)
    cdef double z = 1 / sqrt(2 * t)
    return 2 * (erfc(z) - erfc(3 * z) + erfc(5 * z) - erfc(7 * z))


cdef double survival(double t) noexcept nogil:
    if t < CROSSOVER:
        return 1 - distribution(t)
    return 4 / M_PI * exp(-DECAY * t) * tail_correction(exp(-8 * DECAY * t))


cdef double hazard(double t) noexcept nogil:
    if t < CROSSOVER:
        return density(t) / survival(t)
    cdef double q = exp(-8 * DECAY * t)  # the leading exponentials cancel, so nothing underflows
    return DECAY * correction(q) / tail_correction(q)


cdef double quantile(double p) noexcept nogil:
    """Newton's method on the log of the nearer tail, which is almost linear in 1 / t or in t."""
    cdef double t, mass
    cdef int _
    if p <= 0:
        return 0
    if p < 0.5:
        t = 1 / (2 * (log(2.0) - log(p)))
        t /= 1 + t * log(t)  # the algebraic factor in erfc, without which `mass` can underflow
        for _ in range(6):
            mass = distribution(t)
            if mass > 0:
                t = 1 / (1 / t + log(mass / p) * mass / (density(t) * t * t))
        return t
    t = log(4 / M_PI / (1 - p)) / DECAY
    if p < 1:
        for _ in range(3):
            t += log(survival(t) / (1 - p)) / hazard(t)
    return t


cdef inline double fade(double x) noexcept nogil:
    """exp(-x), not computed where it is below rounding error."""
    return exp(-x) if x < 38 else 0


cdef double stay_probability(double low, double high, double end, double t) noexcept nogil:
    """The chance that a Brownian bridge from 0 to `end` over time t stays in (low, high)."""
    if low >= min(0.0, end) or high <= max(0.0, end):
        return 0
    cdef double width = high - low, rate = 2 / t, total, shift, mode, term
    cdef int k
    if 3 * t > width * width:
        total = 0
        for k in range(1, 5):  # the fifth mode is below exp(-39) of the first
            mode = k * M_PI / width
            total += sin(-mode * low) * sin(mode * (end - low)) * exp(-0.5 * mode * mode * t)
        return max(0.0, 2 / width * total * sqrt(2 * M_PI * t) * exp(0.5 * end * end / t))
    total = -expm1(-rate * high * (high - end)) - fade(rate * low * (low - end))
    for k in range(1, 5):
        shift = k * width
        term = fade(rate * shift * (shift - end)) + fade(rate * shift * (shift + end))
        if term == 0:
            break
        total += term - fade(rate * (high + shift) * (high + shift - end))
        total -= fade(rate * (low - shift) * (low - shift - end))
    return max(0.0, total)


def evaluate(str name, const double[::1] points, double[::1] out):
    """Fill `out` with the function that scipy.stats would call `name`."""
    cdef double (*function)(double) noexcept nogil
    cdef Py_ssize_t i
    if name == "pdf":
        function = density
    elif name == "cdf":
        function = distribution
    elif name == "sf":
        function = survival
    elif name == "ppf":
        function = quantile
    else:
        function = hazard
    with nogil:
        for i in range(points.shape[0]):
            out[i] = function(points[i])
