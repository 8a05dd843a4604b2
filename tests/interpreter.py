"""Runs a graph step by step in plain NumPy: the reference against which the engine is checked."""

import numpy as np

from wienerwalk._graph.operations import Previous
from wienerwalk._graph.passes.interpret import AT_ZERO, _missing, _squeezed, evaluate, start_states


def interpret(graph, steps, n_paths):
    """Return the outputs at time 0 and after each step, shaped (n_paths, n_nodes, n_outputs)."""
    ends = np.cumsum([1, *(state.op.width for state in graph.recurrences)])
    _, *starts, _ = np.split(start_states(graph, {}, n_paths), ends)
    states = dict(zip(graph.recurrences, starts, strict=True))
    readouts = _missing(graph.outputs, states, graph)

    def outputs(step):
        values = evaluate(readouts, {s: _squeezed(rows) for s, rows in states.items()}, step)
        return np.stack([np.broadcast_to(values[out], n_paths) for out in graph.outputs], axis=-1)

    nodes = [outputs(AT_ZERO)]
    for step in steps:
        states = _advance(graph, states, step)
        nodes.append(outputs(step))
    return np.stack(nodes, axis=1)


def _advance(graph, before, step):
    """Return each state's rows after one step."""
    values = {}
    after = {}
    with np.errstate(all="ignore"):
        for node in graph.order:
            inputs = [values[source] for source in graph.inputs(node)]
            if type(node.op) is Previous:
                values[node] = before[node.op.state][node.op.row]
            elif (rule := graph.recurrences.get(node)) is None:
                values[node] = node.op.twin(step, *inputs)
            else:
                old, moves = _squeezed(before[node]), step.length > 0
                new = rule.fused.twin(step, old, *inputs) if rule.fused else [*inputs, old][0]
                if rule.fixings is not None:
                    flags = np.frombuffer(rule.fixings, np.bool_)
                    moves = moves & flags[step.interval] & (step.arrived > 0)
                after[node] = np.where(moves, new, before[node])
                values[node] = _squeezed(after[node])
    return after
