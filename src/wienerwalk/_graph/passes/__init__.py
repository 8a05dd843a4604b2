"""The passes, which check, analyse, rewrite and run a graph.

check          refuses a state that is never written, a look ahead, and an output that the first
               node lacks.
simplify       works out constants, and merges equal formulas and states. It changes no bit.
select, lower  fuse formulas into vector primitives, give each a row, and verify that every read
               finds its value there.
fields         reads formulas as functions of (t, x), and finds their kinks.
enclose        bounds a formula over a box of times and values.
timetable      sorts a contract's formulas by date, and gives a register to each value that a later
               date reads. `Script` runs the result.
flags          turns a test of a running extreme into a flag.
stages         cuts a term sheet into stages that have finitely many states.
fences         finds the states that continuous barriers make.
unroll         writes a payoff as one formula of its fixings.
condition      takes that formula's mean along one direction of the noise, and `check_condition`
               checks the result.
differentiate  makes a forward graph that tapes each step's slopes, and a backward one for their
               adjoints. `adjoints` has each operation's rule.
ranges         finds the formulas that are flags, or never negative.
interpret      evaluates nodes in NumPy. The tests hold the engine to that.

A pass that does not apply raises `Unsupported`, with the reason.
"""
