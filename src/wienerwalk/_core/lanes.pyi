BLOCK: int
TIME_ROW: int
DT_ROW: int
ARRIVED_ROW: int
LIKELIHOOD_ROW: int
UNIFORM_ROWS: int
INCREMENT_ROWS: int

class Stage: ...
