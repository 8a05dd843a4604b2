"""Whether a row has touched a barrier, and when. `bridges.pxd` explains clearances."""

from libc.math cimport INFINITY, M_PI, cos, exp, expm1, fabs, log, sqrt

from .bridges cimport height, inside
from .exit_law cimport stay_probability
from .lanes cimport ARRIVED, DT, INCREMENTS, LANES, SCRATCH, Lanes, Stage, row
from .vector cimport vec

cdef double FAR = 20  # a clearance of this many steps' lengths is crossed with a chance of exp(-40)


cdef double survival(double below, double above, double end, double dt, double mesh) noexcept nogil:
    """The chance that a step to `end` keeps within the two clearances, given that it kept the band."""
    end = inside(end, mesh)
    cdef double low = max(-height(below, -end), -mesh), high = min(height(above, end), mesh)
    if low == -mesh and high == mesh:
        return 1
    if mesh == INFINITY:
        return stay_probability(low, high, end, dt)
    return stay_probability(low, high, end, dt) / stay_probability(-mesh, mesh, end, dt)


cdef class Corridor(Stage):
    """Watches the bridge from the row `last` to the row `x`, with the row `vol`.

    `lows` and `highs` have one level for all time, or one for each interval between dates.
    """

    cdef int out, last, x, vol
    cdef const double[::1] lows, highs
    cdef Py_ssize_t final

    cdef void watch(self, int out, int last, int x, int vol, lows, highs):
        self.out, self.last, self.x, self.vol = out, last, x, vol
        self.lows, self.highs, self.final = lows, highs, len(lows) - 1

    cdef inline double low(self, Py_ssize_t interval) noexcept nogil:
        return self.lows[min(interval, self.final)]

    cdef inline double high(self, Py_ssize_t interval) noexcept nogil:
        return self.highs[min(interval, self.final)]

    cdef void multiply_gaps(self, Lanes* lanes, double* out, double barrier, double sign) noexcept nogil:
        """The clearance of one barrier times vol^2, which is 0 if either node is past it."""
        cdef double* work = row(lanes, SCRATCH + 3)
        if fabs(barrier) == INFINITY:
            vec.fill(out, INFINITY, LANES)
            return
        vec.ramp(out, -sign, row(lanes, self.last), sign * barrier, LANES)
        vec.ramp(work, -sign, row(lanes, self.x), sign * barrier, LANES)
        vec.multiply(out, 1, out, work, LANES)

    cdef int find_close(self, Lanes* lanes, const double* alive, int* close) noexcept nogil:
        """List the living paths that may have touched, and return their number. The first two rows of
        scratch get the products of the gaps to the low and to the high barrier."""
        cdef double* dt = row(lanes, DT)
        cdef double* vol = row(lanes, self.vol)
        cdef double* below = row(lanes, SCRATCH)
        cdef double* above = row(lanes, SCRATCH + 1)
        cdef double* margin = row(lanes, SCRATCH + 2)
        cdef double* work = row(lanes, SCRATCH + 3)
        cdef int i, count = 0
        self.multiply_gaps(lanes, below, self.low(lanes.interval), -1)
        self.multiply_gaps(lanes, above, self.high(lanes.interval), 1)
        # A positive margin means out of the band's reach, or far.
        vec.minimum(margin, below, above, LANES)
        if lanes.mesh < INFINITY:
            vec.multiply_add(margin, margin, -2 * lanes.mesh * lanes.mesh, vol, vol, LANES)
        else:
            vec.multiply(work, 1, vol, dt, LANES)
            vec.multiply_add(margin, margin, -FAR, work, vol, LANES)
        vec.minimum(work, alive, dt, LANES)
        for i in range(LANES):  # with no branch to mispredict
            close[count] = i
            count += (margin[i] <= 0) & (work[i] > 0)
        return count

    cdef double move(self, Lanes* lanes, int lane) noexcept nogil:
        """The step's end, in units of B and upwards."""
        cdef double vol = row(lanes, self.vol)[lane]
        if lanes.mesh == INFINITY:
            return (row(lanes, self.x)[lane] - row(lanes, self.last)[lane]) / fabs(vol)
        return row(lanes, INCREMENTS)[lane] * (1 if vol > 0 else -1)


cdef class Barrier(Corridor):
    """Whether x has stayed strictly between the levels.

    It is the chance of that given the nodes. If `uniforms` names the rows that the running minimum
    and maximum use, it is 0 or 1, in agreement with them. `after` holds x after any drop at the
    step's end. On a date, that must also be within the next interval's levels.
    """

    cdef int after, low_uniform, high_uniform

    def __init__(self, int alive, int last, int x, int after, int vol, uniforms, lows, highs):
        self.watch(alive, last, x, vol, lows, highs)
        self.after = after
        self.low_uniform, self.high_uniform = uniforms or (-1, -1)

    cdef void advance(self, Lanes* lanes) noexcept nogil:
        cdef double low = self.low(lanes.interval), high = self.high(lanes.interval)
        cdef double next_low = self.low(lanes.interval + 1), next_high = self.high(lanes.interval + 1)
        if low == -INFINITY and high == INFINITY:
            pass
        elif lanes.mesh == 0:
            self.check_nodes(lanes, self.x, DT, low, high)
        elif (lanes.mesh == INFINITY and self.low_uniform < 0
              and (low == -INFINITY or high == INFINITY)):
            self.weigh_one_side(lanes, low, high)
        else:
            self.check_bridges(lanes)
        if lanes.landing and (self.after != self.x or next_low > low or next_high < high):
            self.check_nodes(lanes, self.after, ARRIVED, max(low, next_low), min(high, next_high))

    cdef void check_nodes(self, Lanes* lanes, int values, int which, double low,
                          double high) noexcept nogil:
        """For the paths that are not 0 in the row `which`."""
        cdef double* alive = row(lanes, self.out)
        cdef double* x = row(lanes, values)
        cdef double* chosen = row(lanes, which)
        cdef int i
        for i in range(LANES):
            alive[i] = alive[i] if (low < x[i]) & (x[i] < high) | (chosen[i] == 0) else 0.0

    cdef void weigh_one_side(self, Lanes* lanes, double low, double high) noexcept nogil:
        cdef double* alive = row(lanes, self.out)
        cdef double* crossing = row(lanes, SCRATCH)
        cdef double* variance = row(lanes, SCRATCH + 1)
        if low == -INFINITY:
            self.multiply_gaps(lanes, crossing, high, 1)
        else:
            self.multiply_gaps(lanes, crossing, low, -1)
        vec.multiply(variance, 1, row(lanes, self.vol), row(lanes, self.vol), LANES)
        vec.multiply(variance, 1, variance, row(lanes, DT), LANES)
        vec.per(crossing, crossing, variance, LANES)
        vec.exp(crossing, -2, crossing, 1, LANES)
        vec.multiply_add(alive, alive, -1, alive, crossing, LANES)

    cdef void check_bridges(self, Lanes* lanes) noexcept nogil:
        cdef double* alive = row(lanes, self.out)
        cdef double* below = row(lanes, SCRATCH)
        cdef double* above = row(lanes, SCRATCH + 1)
        cdef int close[LANES + 1]
        cdef int i
        for i in range(self.find_close(lanes, alive, close)):
            alive[close[i]] *= self.outcome(lanes, close[i], below[close[i]], above[close[i]])

    cdef double outcome(self, Lanes* lanes, int lane, double below, double above) noexcept nogil:
        """For one path near a barrier: its chance of survival, or a draw of whether it survives."""
        cdef double vol = row(lanes, self.vol)[lane], dt = row(lanes, DT)[lane], mesh = lanes.mesh
        cdef double end, both, upper
        if below == 0 or above == 0:
            return 0
        below, above = below / (vol * vol), above / (vol * vol)
        end = self.move(lanes, lane)
        both = survival(below, above, end, dt, mesh)
        if self.low_uniform < 0 or both == 0:
            return both
        if self.low(lanes.interval) == -INFINITY:
            upper = both
        elif mesh == INFINITY:
            upper = -expm1(-2 * above / dt)
        else:
            upper = survival(INFINITY, above, end, dt, mesh)
        return (row(lanes, self.high_uniform)[lane] < upper
                and row(lanes, self.low_uniform)[lane] * upper < both)


cdef class Interest(Corridor):
    """What 1 that is paid at the step's first touch has earned by the step's end, at the row `rate`.

    That is the integral over s of rate exp(rate (dt - s)) times the chance of a touch by s. It is
    estimated without bias, given the nodes: the three `uniforms` choose s, and where a free bridge is
    then. In a band, that place is weighed by how well it agrees with the band having been kept.
    """

    cdef int alive, rate
    cdef int uniforms[3]

    def __init__(self, int out, int last, int x, int vol, int alive, int rate, uniforms, lows, highs):
        self.watch(out, last, x, vol, lows, highs)
        self.alive, self.rate, self.uniforms = alive, rate, uniforms

    cdef void advance(self, Lanes* lanes) noexcept nogil:
        cdef double* alive = row(lanes, self.alive)
        cdef double* out = row(lanes, self.out)
        cdef int close[LANES + 1]
        cdef int i
        vec.fill(out, 0, LANES)
        for i in range(self.find_close(lanes, alive, close) if lanes.mesh else 0):
            out[close[i]] = alive[close[i]] * self.earned(lanes, close[i])

    cdef double earned(self, Lanes* lanes, int lane) noexcept nogil:
        cdef double low = self.low(lanes.interval), high = self.high(lanes.interval), mesh = lanes.mesh
        cdef double last = row(lanes, self.last)[lane], vol = fabs(row(lanes, self.vol)[lane])
        cdef double dt = row(lanes, DT)[lane], rate = row(lanes, self.rate)[lane]
        cdef double share = row(lanes, self.uniforms[0])[lane], s = share * dt
        cdef double stray = (sqrt(-2 * s * (1 - share) * log(row(lanes, self.uniforms[1])[lane]))
                             * cos(2 * M_PI * row(lanes, self.uniforms[2])[lane]))
        cdef double x = last + share * (row(lanes, self.x)[lane] - last) + vol * stray
        cdef double touched = not low < x < high, end, y
        if vol:
            end = inside(self.move(lanes, lane), mesh)
            y = share * end + stray
            if fabs(y) >= mesh:
                return 0
            if not touched:
                touched = 1 - survival((last - low) * (x - low) / (vol * vol),
                                       (high - last) * (high - x) / (vol * vol), y, s, mesh)
            if mesh < INFINITY:
                touched *= (stay_probability(-mesh, mesh, y, s)
                            * stay_probability(-mesh - y, mesh - y, end - y, dt - s)
                            / stay_probability(-mesh, mesh, end, dt))
        return touched * rate * dt * exp(rate * (dt - s))
