"""What the engine's work costs beyond a graph's own operations, in rough nanoseconds on one thread.

Costs size samples and chunks, and so decide a result's bits. They are therefore fixed figures, from
profiles on a 2 GHz processor, and never timings of the machine in use.
"""

SECOND = 1e9

# For each path.
PATH = 6.0  # to start it, and to add it to the moments
COLUMN = 0.4  # for each of the sample's columns
PRODUCT = 0.1  # for each product of a column with a control variate
TERM_OF_SAMPLE = 0.15  # to add an output to a column

# For each step of a path.
STEP = 1.8  # to move the clock
NORMAL = 1.5  # to draw one factor's increment
INSIDE_BAND = 45.0  # to draw a factor that has not exited, on a skeleton with several factors
LANDING = 80.0  # to draw such a factor at a date, with the waiting that it causes
BURQ_JONES = 200.0  # to draw an exit by the method of Burq and Jones
PATH_FUNCTION = 40.0  # to record a node, and to run a short NumPy function on it
CELL = 30.0  # to record a node, and to find its cell in a fitted envelope
TERM = 2.0  # for each term of that cell's polynomials
PROBE = 30.0  # to take a step again from a recorded node
PROBED_ROW = 4.0  # for each kept row of that node

# For each call from Python into the engine, with its set-up.
CALL = 2e5
