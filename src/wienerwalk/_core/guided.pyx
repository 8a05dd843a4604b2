"""Samples both bounds of a contract in continuous time, on a skeleton that a guide shapes.

Each step is an exact exit of the coordinate from a band, whose width is chosen at its start: narrow
where the guide's value bends, and never past a level, so that every touch is a node. The guide gives
the rule and the martingale's loadings. The bounds hold whatever it says.
"""

from collections import namedtuple

import numpy as np

from cython.parallel cimport prange
from libc.math cimport INFINITY, exp, fabs
from libc.stdint cimport uint64_t

from .boxes cimport Moment, Step, excess, martingale, moment
from .guide cimport Guide, Piece, Regime, Row
from .samplers cimport BATCH, draw_exits, draw_inside
from .streams cimport MOTION, Stream, seed, uniform
from .threads cimport OPENMP_VERSION  # no-cython-lint (prange needs that file's C code)

# A band shrinks by the first factor while the value bends too much across it. It grows by the second
# if it would still pass, since the bend is of third order.
cdef double SHRINK = 0.6, GROW = 1.4
# After the rule has stopped, a path goes on for the upper bound alone. It may then err by this share
# of how far it has fallen below its record.
cdef double OF_SLACK = 0.05
cdef double ROUNDING = 1e-14  # a path this near to a level, for its size, is on it
cdef double FEWEST_CELLS = 3  # in half a band: in fewer, the table's corners would pass for bends
# A step ends within this many rows, to look at the rule again. After stopping, it may instead last as
# long as has passed since.
cdef int ROWS_AHEAD = 2


cdef struct Outcome:
    double lower, upper  # samples of the bounds
    double paid          # 1 if the rule's reward or rebate was not 0
    double steps
    double coarse        # those of them that the table was too coarse to make narrow enough


Outcomes = namedtuple("Outcomes", "lower upper paid steps coarse")


cdef struct Path:
    double t, z, discount
    double martingale  # less the rebates so far, which add to every later reward
    double value  # the guide's, discounted
    double band   # the half-width that the next step will try
    Py_ssize_t regime, row, cell, level
    bint stopped
    double stop_time
    Stream stream
    double times[BATCH]
    double sides[BATCH]
    int used


cdef class Walker:
    """Steps may misjudge the value by `error` times `scale` and the value itself.

    If rewards are `nonnegative`, stopping for none cannot beat waiting, and is left out.
    """

    cdef Guide guide
    cdef double start, error, scale, widest
    cdef Py_ssize_t regime
    cdef bint nonnegative

    cdef void run(self, uint64_t key, Py_ssize_t number, Outcome* out) noexcept nogil:
        cdef Path path
        cdef const Row* rows = self.guide.rows
        seed(&path.stream, key, number, MOTION)
        path.t, path.z, path.discount, path.martingale = rows[0].time, self.start, 1, 0
        path.regime, path.row, path.cell, path.level = self.regime, 0, 0, 0
        path.band, path.stopped, path.used = self.widest, False, BATCH
        out.upper, out.paid, out.steps, out.coarse = -INFINITY, 0, 0, 0
        while self.arrive(&path, out):
            self.take_step(&path, out)
            out.steps += 1
        self.offer(&path, out, True)
        out.upper = max(out.upper, out.lower)

    cdef void offer(self, Path* path, Outcome* out, bint taken) noexcept nogil:
        """Count stopping just here towards the upper bound, and as the rule's if it is `taken`."""
        cdef const Regime* regime = self.guide.regime(path.regime, path.row)
        cdef const Row* row = self.guide.rows + path.row
        cdef double x = path.z + row.shift + row.velocity * (path.t - row.time)
        cdef double reward = self.guide.touch(regime, x), slack = self.guide.piece(regime, x, True).slack
        if taken or not (self.nonnegative and reward + slack <= 0):
            out.upper = max(out.upper, path.discount * (reward + slack) - path.martingale)
        if taken and not path.stopped:
            path.stopped, path.stop_time = True, path.t
            out.paid = out.paid or reward != 0
            out.lower = path.discount * (reward - slack) - path.martingale

    cdef void pay(self, Path* path, Outcome* out, double rebate) noexcept nogil:
        path.martingale -= path.discount * rebate
        out.paid = out.paid or (rebate != 0 and not path.stopped)

    cdef bint rule_stops(self, Path* path) noexcept nogil:
        path.cell = self.guide.cell(self.guide.regime(path.regime, path.row), path.z, path.cell)
        return self.guide.stops(path.regime, path.row, path.cell, path.z)

    cdef bint arrive(self, Path* path, Outcome* out) noexcept nogil:
        """Apply dates, the rule and barriers at a new node. Returns whether the path goes on."""
        cdef const Row* row = self.guide.rows + path.row
        cdef Py_ssize_t before
        while row[1].time <= path.t:
            if row.time == row[1].time and (row.american or not row.jump):
                self.offer(path, out, self.rule_stops(path))
            if row.jump:
                self.pay(path, out, self.guide.jump(&path.regime, path.row, &path.z))
            path.row, row = path.row + 1, row + 1
            if path.row + 1 == self.guide.n_rows:
                return False
        if self.rule_stops(path) and not path.stopped:
            self.offer(path, out, True)
        before = path.regime
        self.pay(path, out, self.guide.cross(&path.regime, path.row, path.z))
        if path.regime != before:
            return self.arrive(path, out)
        cdef const Regime* regime = self.guide.regime(path.regime, path.row)
        cdef const Piece* only = self.guide.pieces + regime.first
        return not (regime.first == regime.last and regime.lasting
                    and only.intercept == only.slope == only.slack == 0)

    cdef double room(self, Path* path, double* nearest) noexcept nogil:
        """The distance to the `nearest` level, but for one that the path is on."""
        cdef const double* levels = &self.guide.levels[0]  # the first and last are infinite
        while levels[path.level + 1] <= path.z:
            path.level += 1
        while levels[path.level] > path.z:
            path.level -= 1
        cdef double below = levels[path.level - (levels[path.level] == path.z)]
        cdef double above = levels[path.level + 1]
        nearest[0] = below if path.z - below < above - path.z else above
        return fabs(nearest[0] - path.z)

    cdef double fit(self, Path* path, Step* step, double band, double exp_half, double worth,
                    bint kinked) noexcept nogil:
        """Set the loadings from the guide at five points of the band, and return how much it bends.

        Where the holder stops at a touch the value is `kinked`. That is no part of the martingale.
        """
        cdef const Regime* regime = self.guide.regime(path.regime, path.row)
        cdef const Row* row = self.guide.rows + path.row
        cdef double later = (path.t - row.time) / (row[1].time - row.time)
        cdef double moves[4]    # of the worth, relative if it is an exponential, at ±band / 2, ±band
        cdef double changes[4]  # of the value
        cdef double y, near, far
        cdef Py_ssize_t k, cell = path.cell
        if step.logarithmic:
            moves[:] = [exp_half - 1, exp_half * exp_half - 1, 1 / exp_half - 1, 0]
            moves[3] = moves[2] * (moves[2] + 2)
        else:
            moves[:] = [band / 2, band, -band / 2, -band]
        path.value = path.discount * self.guide.value(path.regime, path.row, later, cell, worth)
        for k in range(4):
            y = (1 + k % 2) * band / (2 if k < 2 else -2)
            cell = self.guide.cell(regime, path.z + y, cell if k % 2 else path.cell)
            changes[k] = path.discount * self.guide.value(
                path.regime, path.row, later, cell,
                worth * (1 + moves[k]) if step.logarithmic else worth + y) - path.value
        if kinked:
            step.linear, step.square, step.cube = (changes[1] - changes[3]) / (moves[1] - moves[3]), 0, 0
            return max(fabs(changes[0] - changes[1] * moves[0] / moves[1]),
                       fabs(changes[2] - changes[3] * moves[2] / moves[3]))
        # The odd parts at both distances give the line and the cube, and the outer even part the square.
        near, far = changes[0] - changes[2], changes[1] - changes[3]
        step.linear = (8 * near - far) / (8 * (moves[0] - moves[2]) - (moves[1] - moves[3]))
        for k in range(4):
            changes[k] -= step.linear * moves[k]
        step.cube = (changes[1] - changes[3]) / (2 * band * band * band)
        step.square = (changes[1] + changes[3]) / (2 * band * band)
        return (fabs(changes[1] - changes[3]) / 2
                + fabs(4 * (changes[0] + changes[2]) - (changes[1] + changes[3])) / 2)

    cdef void take_step(self, Path* path, Outcome* out) noexcept nogil:
        cdef const Row* row = self.guide.rows + path.row
        cdef double nearest, room = self.room(path, &nearest), worth = self.guide.worth(path.z)
        cdef double finest = FEWEST_CELLS * (self.guide.points[path.cell + 1]
                                             - self.guide.points[path.cell])
        cdef double band, exp_half, bend, allowed, until = row.until, ahead, drift, y, length
        cdef bint on_level = self.guide.levels[path.level] == path.z, carried
        cdef bint kinked = on_level and self.guide.stops(path.regime, path.row, path.cell, path.z)
        cdef Step step
        drift, step.variance = self.guide.drifts[path.row, 0], self.guide.variances[path.row, 0]
        step.drift, step.rate, step.velocity = drift + row.velocity, row.rate, row.velocity
        step.logarithmic = self.guide.logarithmic
        if on_level and drift:
            room = min(room, step.variance / fabs(drift))
        while True:
            band = min(path.band, room)
            # A band that stays put suits a weak drift alone. Otherwise the drift carries one half as
            # wide over the other half of the way.
            carried = not on_level and fabs(drift) * band > step.variance
            exp_half = exp(band / (4 if carried else 2)) if step.logarithmic else 1
            bend = self.fit(path, &step, band / 2 if carried else band, exp_half, worth, kinked)
            allowed = self.error * (self.scale + fabs(path.value))
            if path.stopped:
                allowed += OF_SLACK * max(out.upper + path.martingale - path.value, 0.0)
            if not bend > allowed or band <= finest:
                break
            path.band = max(SHRINK * band, finest)
        out.coarse += bend > allowed
        if band == path.band and bend * GROW * GROW * GROW < allowed:
            path.band = min(GROW * band, self.widest)

        if row.american:
            ahead = self.guide.rows[min(path.row + ROWS_AHEAD, self.guide.n_rows - 1)].time
            until = min(until, max(ahead, 2 * path.t - path.stop_time) if path.stopped else ahead)
        length = until - path.t
        if carried:
            band /= 2
            length, step.velocity = min(length, band / fabs(drift)), step.drift
        y = draw(path, band, &length, step.variance, 0 if carried else drift)

        cdef Moment end = moment(&step, length)
        if row.american:
            self.cover(path, out, &step, &end, band, exp_half)
        path.martingale += martingale(&step, &end, y, exp(y) if step.logarithmic else 1)
        path.discount *= end.discount
        path.t = until if length == until - path.t else min(path.t + length, until)
        path.z += y + (drift * length if carried else 0)
        if fabs(path.z - nearest) <= ROUNDING * (fabs(path.z) + (1 if step.logarithmic else band)):
            path.z = nearest

    cdef void cover(self, Path* path, Outcome* out, const Step* step, const Moment* end, double band,
                    double exp_half) noexcept nogil:
        """Count stopping anywhere in the step's box towards the upper bound.

        On each half of it, the reward lies under its chord, once that is lifted over every piece.
        """
        cdef const Regime* regime = self.guide.regime(path.regime, path.row)
        cdef const Row* row = self.guide.rows + path.row
        cdef double x = path.z + row.shift + row.velocity * (path.t - row.time)
        cdef double travel = step.velocity * end.s, low, high, reach, intercept, slope
        cdef const Piece* first
        cdef const Piece* last
        cdef int side, under
        for side in range(2):
            reach = band if side else -band
            low = x + min(reach, 0.0) + min(travel, 0.0)
            high = x + max(reach, 0.0) + max(travel, 0.0)
            # Rounding must not take the box past a level that it ends on.
            if self.guide.levels.shape[0] > 2:
                under = not side and x == self.guide.levels[path.level]
                low = max(low, self.guide.levels[path.level - under])
                high = min(high, self.guide.levels[path.level + 1])
            first, last = self.guide.piece(regime, low, False), self.guide.piece(regime, high, True)
            intercept, slope = first.intercept + first.slack, first.slope
            if first < last:
                self.lift_chord(first, last, low, high, &intercept, &slope)
            if intercept or slope or not self.nonnegative:
                out.upper = max(out.upper, excess(
                    step, end, self.guide.worth(x), path.discount * intercept, path.discount * slope,
                    reach, exp_half if side else 1 / exp_half) - path.martingale)

    cdef void lift_chord(self, const Piece* first, const Piece* last, double low, double high,
                         double* intercept, double* slope) noexcept nogil:
        cdef double left = self.guide.worth(low), right, top = self.guide.worth(high)
        slope[0] = last.intercept + last.slope * top - first.intercept - first.slope * left
        slope[0] /= top - left
        intercept[0] = -INFINITY
        while first <= last:
            right = top if first == last else self.guide.worth(first.end)
            intercept[0] = max(intercept[0], first.intercept + first.slack
                               + max((first.slope - slope[0]) * left, (first.slope - slope[0]) * right))
            left, first = right, first + 1


cdef double draw(Path* path, double band, double* length, double variance, double drift) noexcept nogil:
    """The move at the exit from ±band, or after `length` if that is sooner. It sets the `length`.

    A draw without the drift is kept with a chance in proportion to its likelihood with it.
    """
    cdef double unit = band * band / variance, tilt = drift * band / variance, s, y, odds, u
    while True:
        if path.used == BATCH:
            draw_exits(&path.stream, 1, path.times, path.sides)
            path.used = 0
        s, y = path.times[path.used] * unit, path.sides[path.used]
        path.used += 1
        if s >= length[0]:
            s, y = length[0], draw_inside(&path.stream, length[0] / unit)
        odds = tilt * y - fabs(tilt) - tilt * tilt * s / unit / 2
        u = uniform(&path.stream) if tilt else 0
        if u < 1 + odds or u < exp(odds):
            length[0] = s
            return band * y


def walk(Guide guide, double start, Py_ssize_t regime, double error, double scale, double widest,
         bint nonnegative, uint64_t key, Py_ssize_t first_path, Py_ssize_t n_paths, int threads):
    """Each path's `Outcome`, as one array for each of its members. No band is wider than `widest`."""
    cdef Walker walker = Walker()
    cdef double[:, ::1] out = np.empty((n_paths, sizeof(Outcome) // sizeof(double)))
    cdef Py_ssize_t i
    walker.guide, walker.start, walker.regime = guide, start, regime
    walker.error, walker.scale, walker.widest, walker.nonnegative = error, scale, widest, nonnegative
    for i in prange(n_paths, nogil=True, num_threads=threads, schedule="dynamic", chunksize=8):
        walker.run(key, first_path + i, <Outcome*>&out[i, 0])
    return Outcomes(*np.asarray(out).T)
