"""The coupling, and the compiled walks over a table.

A run is named by a key, and each of its ticks has a fresh stream. With probability `shared` a tick gives
all walkers the same random numbers. Otherwise each walker gets its own, and sits the tick out with
probability 1/2. Alone, every walker follows a lazy copy of the chain, which has the same stationary law.

A table is drawn from by inverse CDF in state order, which keeps neighbours together on shared ticks. A
guide table (Chen and Asau, 1974) makes that take constant time. Indices are unsigned, which spares numba
its test for negative ones.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from cftp_gym.jit import inlined, kernel
from cftp_gym.spaces import Array

Table = tuple[Array, Array, Array, Array, Array]  # cell offsets, guide, CDF, targets, rewards

CELLS = 2  # cells of the guide per outcome
_LANES = 32  # rollouts in flight together, so that their loads overlap
U = np.uint64


@inlined
def _stream(key: Any, place: Any) -> Any:
    """SplitMix64, as in `noise`: a cached kernel can only rely on callees in its own file."""
    x = U(key) + (U(place) + U(1)) * U(0x9E3779B97F4A7C15)
    x = (x ^ (x >> U(30))) * U(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> U(27))) * U(0x94D049BB133111EB)
    return x ^ (x >> U(31))


@inlined
def _unit(bits: Any) -> float:
    return np.int64(bits >> U(11)) * 2.0**-53


@inlined
def _walker_bits(tick_bits: Any, is_shared: bool, walker: Any) -> tuple[Any, bool]:
    """A walker's random bits for this tick, and whether it moves."""
    bits = _stream(tick_bits, U(0) if is_shared else U(walker) + U(1))
    return bits, is_shared | (bits & U(1) == U(1))


@kernel
def tick_keys(keys: Array, tick: int, shared: Array, walkers: Array) -> tuple[Array, Array]:
    """The key of each walker's step at one tick of its run, and whether it moves."""
    step_keys, moves = np.empty(len(keys), np.uint64), np.empty(len(keys), np.bool_)
    for i in range(len(keys)):
        tick_bits = _stream(keys[i], tick)
        bits, moves[i] = _walker_bits(tick_bits, _unit(tick_bits) < shared[i], walkers[i])
        step_keys[i] = _stream(bits, 0)  # the bit that chose to move must not steer the step
    return step_keys, moves


@kernel
def guide(offsets: Array, cumulative: Array) -> Array:
    """For each of a row's equal cells of [0, 1), the first outcome that a draw in it can pick."""
    firsts = np.empty(CELLS * len(cumulative), np.uint32)
    for row in range(len(offsets) - 1):
        entry, n_cells = offsets[row], CELLS * (offsets[row + 1] - offsets[row])
        for cell in range(n_cells):
            while cumulative[entry] < cell / n_cells - 1e-15:
                entry += 1
            firsts[CELLS * offsets[row] + cell] = entry
    return firsts


@inlined
def _outcome(cells: Array, firsts: Array, cumulative: Array, state: Any, draw: float) -> Any:
    low = cells[U(state)]
    entry = U(firsts[U(low) + U(np.int64(draw * np.int64(cells[U(state) + U(1)] - low)))])
    entry += U(cumulative[entry] <= draw)  # the usual case, with no branch
    while cumulative[entry] <= draw:
        entry += U(1)
    return entry


@kernel
def walk(table: Table, states: Array, totals: Array, keys: Array, first: int, last: int) -> None:
    """Steps `first` to `last` of each run, in place."""
    cells, firsts, cumulative, targets, rewards = table
    for low in range(0, len(states), _LANES):
        high = min(len(states), low + _LANES)
        for step in range(first, last):
            for i in range(U(low), U(high)):
                entry = _outcome(cells, firsts, cumulative, states[i], _unit(_stream(keys[i], step)))
                states[i] = targets[entry]
                totals[i] += rewards[entry]


@kernel
def side_by_side(
    table: Table,
    other: Table,
    agree: Array,
    xs: Array,
    ys: Array,
    totals: Array,
    keys: Array,
    shared: float,
    first: int,
    last: int,
) -> int:
    """Steps `first` to `last` of x on `table` and y on `other`, in place. Returns the calls made."""
    cells, firsts, cumulative, targets, rewards = table
    y_cells, y_firsts, y_cumulative, y_targets, y_rewards = other
    made = (last - first) * len(xs)
    for step in range(first, last):
        for i in range(len(xs)):
            x, y, tick_bits = xs[i], ys[i], _stream(keys[i], step)
            is_shared = (x == y) | (_unit(tick_bits) < shared)
            entry = _outcome(cells, firsts, cumulative, x, _unit(_walker_bits(tick_bits, is_shared, 0)[0]))
            xs[i] = ys[i] = targets[entry]
            if x != y or not agree[x]:
                draw = _unit(_walker_bits(tick_bits, is_shared, 1)[0])
                y_entry = _outcome(y_cells, y_firsts, y_cumulative, y, draw)
                ys[i], made = y_targets[y_entry], made + 1
                totals[i] += rewards[entry] - y_rewards[y_entry]
    return made


@kernel
def pair_ticks(
    table: Table,
    runs: tuple[Array, Array, Array, Array, Array, Array, Array],
    live: Array,
    center: float,
    lazy: bool,
    first: int,
    last: int,
) -> None:
    """Ticks `first` to `last` of the live pairs, in place. Each stops when it meets."""
    cells, firsts, cumulative, targets, rewards = table
    xs, ys, keys, shared, differences, ticks, calls = runs
    for i in live:
        x, y, difference, tick, made = xs[i], ys[i], differences[i], first, 0
        while tick < last and x != y:
            tick_bits = _stream(keys[i], tick)
            is_shared = _unit(tick_bits) < shared[i]
            bits, moves = _walker_bits(tick_bits, is_shared, 0)
            if moves or not lazy:
                entry = _outcome(cells, firsts, cumulative, x, _unit(bits))
                x, difference, made = targets[entry], difference + (rewards[entry] - center), made + 1
            bits, moves = _walker_bits(tick_bits, is_shared, 1)
            if moves or not lazy:
                entry = _outcome(cells, firsts, cumulative, y, _unit(bits))
                y, difference, made = targets[entry], difference - (rewards[entry] - center), made + 1
            tick += 1
        xs[i], ys[i], differences[i], ticks[i] = x, y, difference, tick
        calls[i] += made


@kernel
def blocks(
    table: Table,
    members: Array,
    slots: Array,
    keys: Array,
    shared: float,
    length: int,
    finish: bool,
    scratch: tuple[Array, Array, Array, Array, Array],
    results: tuple[Array, Array, Array, Array],
    quota: int,
) -> int:
    """Run all `members` on with merging, a block per key. Resumes from `scratch`, and returns the calls."""
    cells, firsts, cumulative, targets, _ = table
    cursor, states, origins, parents, marks = scratch
    met_at, costs, ends, maps = results
    block, tick, count, failures, epoch = cursor
    made, size = 0, len(members)
    while block < len(keys) and made < quota:
        if tick == 0:
            count = size
            for slot in range(size):
                states[slot], origins[slot], parents[slot] = members[slot], slot, slot
        key, before = keys[block], made
        while count > 1 and tick < length and made < quota:
            tick_bits = _stream(key, tick)
            is_shared = _unit(tick_bits) < shared
            epoch += size  # a mark at or above the epoch names the walker that got there first in this tick
            kept = U(0)
            for i in range(U(0), U(count)):
                state, origin = states[i], origins[i]
                bits, moves = _walker_bits(tick_bits, is_shared, state)
                landed = targets[_outcome(cells, firsts, cumulative, state, _unit(bits))]
                state = landed if moves else state
                made += moves
                mark = marks[state]
                is_first = mark < epoch
                mark = epoch + origin if is_first else mark
                marks[state], parents[origin] = mark, mark - epoch
                states[kept], origins[kept] = state, origin
                kept += U(is_first)
            count, tick = np.int64(kept), tick + 1
        costs[block] += made - before
        if count == 1:
            if met_at[block] < 0:
                met_at[block] = tick
            state = states[0]
            while finish and tick < length and made < quota:
                tick_bits = _stream(key, tick)
                bits, moves = _walker_bits(tick_bits, _unit(tick_bits) < shared, state)
                landed = targets[_outcome(cells, firsts, cumulative, state, _unit(bits))]
                state = landed if moves else state
                made, tick = made + moves, tick + 1
            states[0], ends[block] = state, slots[state]
        if tick == length or (count == 1 and not finish):
            if count > 1 and finish:
                _read_map(maps[failures], slots, states[:count], origins, parents)
                failures += 1
            block, tick = block + 1, 0
    cursor[0], cursor[1], cursor[2], cursor[3], cursor[4] = block, tick, count, failures, epoch
    return made


@inlined
def _read_map(ends: Array, slots: Array, states: Array, origins: Array, parents: Array) -> None:
    for i in range(len(states)):
        ends[origins[i]] = slots[states[i]]
    for slot in range(len(ends)):  # a walker only ever joins an earlier one
        ends[slot] = ends[parents[slot]]
