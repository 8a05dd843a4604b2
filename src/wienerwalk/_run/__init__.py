"""Running a problem: checking it, choosing its clocks, compiling it, and sampling it."""
