"""Finds the asset's values at which a stage changes branch, and so may jump or kink.

Each comparison, maximum, floor or table has a *switch*: a number whose sign or whole part tells its
branch. Cells of a scan in which any switch changes are cut finer, until their ends are neighbouring
doubles. So are those in which a switch turns back just short of 0, since it may dip across. The
argument of a curved function is a switch too, since a narrow bump or step lies where that is 0.
"""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import numpy as np

from ..._base.checks import Flags, Floats
from ..._base.mistakes import Unsupported
from ..._graph import operations as ops
from ..._graph.passes.stages import Instruction, Stage

_DIFFERENCES = {ops.LESS, ops.LESS_EQUAL, ops.EQUAL, ops.MAXIMUM, ops.MINIMUM}
_SIGNS = {ops.ABSOLUTE, ops.WHERE}
# These are straight between their breaks, if their inputs are.
_STRAIGHT = {ops.ADD, ops.FLOOR, *_DIFFERENCES, *_SIGNS}
_CUTS = np.arange(1, 128) / 128  # of a cell, in each round
_ROUNDS = 8  # these narrow a cell by 2^56, which is beyond a double's precision
_MOST_BREAKS = 400  # in one stage


class Switches(NamedTuple):
    """What may change branch in a stage, as the asset's value moves.

    Attributes:
        key: equal for stages that are sure to break at the same places, or else None.
        curved: whether its formulas may be other than straight between their breaks.
    """

    instructions: list[Instruction]
    key: Hashable
    curved: bool


def switches_of(stage: Stage, n_registers: int) -> Switches:
    # A formula is named by how it is made. One that reads the state or the answer has no name.
    names: list[Hashable] = [None] * (n_registers + 1)
    names += [None if node.op.source else "x" for node in stage.given]  # type: ignore[attr-defined]
    varies, found, curved = [name is not None for name in names], [], False
    keys: list[Hashable] = []
    for instruction in stage.code:
        op, slots = instruction
        inputs, moving = [names[slot] for slot in slots], [varies[slot] for slot in slots]
        names.append(None if None in inputs else (op, *inputs))
        varies.append(any(moving[op is ops.WHERE :]) and op not in ops.JUMPING)
        is_table = type(op) is ops.Interpolate
        is_switch = op in _DIFFERENCES or op in _SIGNS or op is ops.FLOOR or is_table
        if is_switch and any(moving[:1] if op is ops.WHERE else moving):
            found.append(instruction)
            keys.append(inputs[0] if op is ops.WHERE else names[-1])
        scales = (op is ops.MULTIPLY and not all(moving)) or (op is ops.DIVIDE and not moving[1])
        if any(moving) and not (op in _STRAIGHT or scales or is_table):
            curved = True
            found += [Instruction(ops.ABSOLUTE, (slot,)) for slot in slots if varies[slot]]
            keys += [names[slot] for slot in slots if varies[slot]]
    return Switches(found, None if None in keys else tuple(keys), curved)


def find_breaks(
    switches: Switches, slots_at: Callable[[Floats], list[Any]], scan: Floats
) -> Floats:
    """Return the least value of each piece but the first. `slots_at` evaluates the stage."""
    grid = scan
    for attempt in range(_ROUNDS + 1 if switches.instructions else 0):
        slots = slots_at(grid)
        changes, dips = np.zeros((2, len(grid) - 1), np.bool_)
        for instruction in switches.instructions:
            switch, branch = _switch(instruction, slots)
            changes |= _anywhere(branch[..., 1:] != branch[..., :-1])
            if switches.curved and switch is not None:
                dips |= _dips(switch)
        if changes.sum() + dips.sum() > _MOST_BREAKS:
            raise Unsupported(f"a date's formulas jump or kink at over {_MOST_BREAKS} places")
        cells = np.flatnonzero((changes | dips) & (np.nextafter(grid[:-1], np.inf) < grid[1:]))
        if attempt == _ROUNDS or not cells.size:
            return grid[1:][changes]
        cuts = grid[cells, None] + np.diff(grid)[cells, None] * _CUTS
        kept = np.append(changes | dips, True) | np.append(True, changes | dips)
        grid = np.union1d(grid[kept], cuts)
    return np.empty(0)


def _switch(instruction: Instruction, slots: list[Any]) -> tuple[Floats | None, Floats]:
    """Return the number whose sign tells the instruction's branch, if one does, and that branch."""
    op, (first, *others) = instruction.op, (slots[slot] for slot in instruction.slots)
    if type(op) is ops.Interpolate:
        return None, op.points.searchsorted(first).astype(np.float64)
    if op is ops.FLOOR:
        return None, np.nan_to_num(np.floor(first))
    with np.errstate(invalid="ignore"):
        switch = first - others[0] if op in _DIFFERENCES else first
    return switch, np.nan_to_num(np.sign(switch), nan=2)


def _anywhere(flags: Flags) -> Flags:
    return np.asarray(flags.reshape(-1, flags.shape[-1]).any(axis=0))


def _dips(switch: Floats) -> Flags:
    """Return the cells beside each point at which the switch is nearer to 0 than to a neighbour."""
    sizes = np.abs(switch)
    before, here, after = sizes[..., :-2], sizes[..., 1:-1], sizes[..., 2:]
    turns = _anywhere((here < np.minimum(before, after)) & (2 * here < np.maximum(before, after)))
    return np.asarray(np.append(turns, False) | np.append(False, turns))
