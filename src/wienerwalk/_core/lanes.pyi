BLOCK: int
TIME_ROW: int
INCREMENT_ROWS: int

class Stage: ...
