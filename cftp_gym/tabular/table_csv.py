"""A table as a CSV with one row per outcome: state, action, next_state, probability, reward."""

from __future__ import annotations

import math
import warnings
from collections.abc import Hashable, Iterator

import numpy as np

from cftp_gym.errors import ModelError
from cftp_gym.spaces import MAX_ACTIONS, Actions, Array
from cftp_gym.storage import PathLike
from cftp_gym.tabular.cells import AMBIGUOUS, MAX_ROUNDING, normalised, read_numbers
from cftp_gym.tabular.labelled import labelled_table, possible_outcomes, space_around
from cftp_gym.tabular.labels import (
    Finder,
    action_labels,
    is_quoted,
    loose_key,
    name_in,
    names_array,
    plain_labels,
    state_labels,
    to_cells,
)
from cftp_gym.tabular.mdp import TabularMDP
from cftp_gym.tabular.outcomes import MAX_OUTCOMES, Outcomes
from cftp_gym.tabular.sheets import Sheet, read_sheet, write_sheet

COLUMNS = ("state", "action", "next_state", "probability", "reward")
FORBIDDEN = "forbidden"  # in place of a probability: the row only declares its action
MAX_UNUSED_ACTIONS = 1000  # numbers that the file skips


def read_csv(path: PathLike) -> TabularMDP:
    sheet = read_sheet(path, COLUMNS)
    state, action, next_state = map(sheet.column, COLUMNS[:3])
    _refuse_episodes(sheet)
    probabilities, rewards, starts = _read_values(sheet)
    live = ~np.isnan(probabilities)
    probabilities[~live] = 0

    by_state, by_action = _Spellings(sheet, state), _Spellings(sheet, action)
    states, sources = by_state.labels(by_action, probabilities)
    actions, choices = _fill_gaps(*by_action.labels(by_state, probabilities))
    if len(actions) > MAX_ACTIONS or len(states) * len(actions) > MAX_OUTCOMES:
        raise ModelError(
            f"{path} has {len(states):,} states and {len(actions):,} actions, past the limit of "
            f"{MAX_ACTIONS:,} actions or {MAX_OUTCOMES:,} pairs. Use the same action labels in every state."
        )
    for entry in np.flatnonzero(~live):
        sheet.columns[next_state][entry] = sheet.columns[state][entry]
    fix = (
        "Check its spelling, or give it rows of its own: the task never ends, so every state needs an action."
    )
    targets = Finder(states, "state").places(sheet, next_state, fix)

    def describe(entry: int) -> str:
        return (
            f"state {sheet.columns[state][entry].strip()!r}, action {sheet.columns[action][entry].strip()!r}"
        )

    pairs = sources * len(actions) + choices
    contradicted = ~live & np.isin(pairs, pairs[live])
    if contradicted.any():
        entry = int(np.argmax(contradicted))
        raise sheet.error(
            entry, f"{describe(entry)} is forbidden here, but has outcomes too. Keep one or the other."
        )
    _check_repeats(sheet, pairs, targets, probabilities, rewards)
    # A row that forbids stands alone, as a group that is already whole.
    groups = np.unique(np.where(live, pairs, -1 - np.arange(len(sheet))), return_inverse=True)[1]
    probabilities = normalised(sheet, groups, probabilities + ~live, describe) * live
    start = None if starts is None else _start_law(sheet, sources, starts, len(states))
    outcomes = Outcomes.from_rows(len(states) * len(actions), pairs, targets, probabilities, rewards)
    try:
        return labelled_table(outcomes, states, actions, start)
    except ModelError as error:
        raise ModelError(f"{path}: {error}") from None


def write_csv(mdp: TabularMDP, path: PathLike) -> None:
    outcomes, labels = possible_outcomes(mdp), state_labels(mdp, mdp.states)
    if labels.dtype != object and labels.ndim == 1 and (np.diff(labels) < 0).any():
        labels = names_array(list(map(str, labels.tolist())))  # as numbers, they would be read back sorted
    states, actions = to_cells(labels), to_cells(action_labels(mdp.actions))
    has_start = bool((mdp.start != mdp.start[0]).any())

    def records() -> Iterator[tuple[object, ...]]:
        sources, choices = np.divmod(outcomes.rows, mdp.n_actions)
        columns = [states[sources], actions[choices], states[outcomes.targets]]
        columns += [outcomes.probabilities, outcomes.rewards, *[mdp.start[sources]] * has_start]
        rows = zip(*(column.tolist() for column in columns), strict=True)
        # Where the outcomes alone would lose an action, or the order of names, the first state lists all.
        used = list(dict.fromkeys(choices.tolist()))
        if (used if mdp.actions.names else sorted(used)) != list(range(mdp.n_actions)):
            for action, count in zip(actions, outcomes.counts.tolist(), strict=False):
                banned = (states[0], action, "", FORBIDDEN, "", *[mdp.start[0].item()] * has_start)
                yield from [next(rows) for _ in range(count)] or [banned]
        yield from rows

    write_sheet(path, COLUMNS + ("start",) * has_start, records(), len(outcomes.targets) + mdp.n_actions)


class _Spellings:
    """The distinct texts of a column of labels, and which of them mean the same."""

    def __init__(self, sheet: Sheet, column: int) -> None:
        self._sheet, self._column = sheet, column
        cells = sheet.columns[column]
        self._cells = list(dict.fromkeys(cells))
        places = {cell: place for place, cell in enumerate(self._cells)}
        self._entries = np.fromiter(map(places.__getitem__, cells), np.int64, len(cells))
        self._names = list(map(name_in, self._cells))
        self._keys: list[Hashable] = []
        for cell, name in zip(self._cells, self._names, strict=True):
            if not cell.strip():
                raise sheet.cell_error(column, cell, "")
            self._keys.append(loose_key(name))
        quoted = list(map(is_quoted, self._cells))
        self._any_quoted = any(quoted)
        # A quoted name is itself alone; others join the first that is spelt alike.
        exact = {name for name, is_exact in zip(self._names, quoted, strict=True) if is_exact}
        first: dict[Hashable, str] = {}
        self._joined = [
            name if name in exact else first.setdefault(key, name)
            for name, key in zip(self._names, self._keys, strict=True)
        ]

    def labels(self, other: _Spellings, probabilities: Array) -> tuple[Array, Array]:
        """The labels, and each entry's place among them. `other` is the other half of the pairs."""
        numbers = self._numbers()
        if numbers is not None and numbers.ndim == 1:
            labels, places = np.unique(numbers, return_inverse=True)
            return labels, places[self._entries]
        names = self._joined
        if numbers is None and names != self._names:
            if self._stand_apart(other, probabilities):
                names = self._names
            else:
                kept, merged = next(
                    pair for pair in zip(names, self._names, strict=True) if pair[0] != pair[1]
                )
                warnings.warn(
                    f"{self._sheet.path}: {merged!r} was read as another spelling of {kept!r}. If they differ, "
                    "put each in single quotes.",
                    stacklevel=2,
                )
        places = _number_in_order(names)
        firsts = np.unique(places, return_index=True)[1]
        return (names_array(names) if numbers is None else numbers)[firsts], places[self._entries]

    def _numbers(self) -> Array | None:
        """The labels as whole numbers, or as vectors of one length, if all are."""
        shapes = {len(key) if isinstance(key, tuple) else 0 for key in self._keys if not isinstance(key, str)}
        words = [cell for cell, key in zip(self._cells, self._keys, strict=True) if isinstance(key, str)]
        if self._any_quoted or len(shapes) != 1:
            return None
        if words and all(AMBIGUOUS.fullmatch(word.strip()) for word in words):
            cause = (
                "is ambiguous: its mark may be for decimals or thousands. Type whole numbers with no mark."
            )
            raise self._sheet.cell_error(self._column, words[0], cause)
        return None if words else np.array(self._keys, np.int64)

    def _stand_apart(self, other: _Spellings, probabilities: Array) -> bool:
        """Whether two spellings, such as Aa and AA, each have all the outcomes of what would be one pair."""
        others = _number_in_order(other._names)[other._entries]

        def largest_total(names: list[str]) -> float:
            pairs = _number_in_order(names)[self._entries] * len(other._names) + others
            return np.bincount(np.unique(pairs, return_inverse=True)[1], probabilities).max()

        return largest_total(self._joined) >= 2 - 2 * MAX_ROUNDING > largest_total(self._names)


def _number_in_order(names: list[str]) -> Array:
    places: dict[str, int] = {}
    return np.array([places.setdefault(name, len(places)) for name in names])


def _fill_gaps(actions: Array, choices: Array) -> tuple[Array, Array]:
    """Numbers that the file skips become forbidden actions, so that a policy's 5 is the file's 5."""
    if actions.dtype == object:
        return actions, choices
    size = math.prod(np.atleast_1d(np.ptp(actions, axis=0) + 1).tolist())
    if size > min(len(actions) + MAX_UNUSED_ACTIONS, MAX_ACTIONS):
        return names_array(list(map(str, plain_labels(actions)))), choices
    every = Actions(space_around(actions))
    return action_labels(every), every.indices(actions)[choices]


def _refuse_episodes(sheet: Sheet) -> None:
    for role in ("done", "terminal", "terminated"):
        if sheet.find(role) is not None:
            raise ModelError(
                f"{sheet.path} has a {role} column, but a table's task never ends. Send those rows to the state "
                "where the task starts again, and remove the column."
            )


def _read_values(sheet: Sheet) -> tuple[Array, Array, Array | None]:
    """Probabilities (NaN where a row forbids), rewards and the start column."""
    probability, reward, start = sheet.column("probability"), sheet.column("reward"), sheet.find("start")
    optional = [] if start is None else [start]
    probabilities, rewards, *starts = read_numbers(
        sheet,
        [probability, reward, *optional],
        probabilities=[probability, *optional],
        skipped={probability: FORBIDDEN, **dict.fromkeys([reward, *optional], "")},
    )
    unpaid = np.isnan(rewards) & ~np.isnan(probabilities)
    if unpaid.any():
        raise sheet.error(int(np.argmax(unpaid)), f"{sheet.titles[reward]} is empty. Type 0 for none.")
    return probabilities, rewards, starts[0] if starts else None


def _check_repeats(sheet: Sheet, pairs: Array, targets: Array, probabilities: Array, rewards: Array) -> None:
    """Equal rows are added up only where their pair needs them all to reach 1, as in FrozenLake's own P."""
    places = pairs << 32 | targets
    order = np.argsort(places, kind="stable")
    if (np.diff(places[order]) != 0).all():
        return
    order = np.lexsort((probabilities, rewards, places))
    equal = np.logical_and.reduce(
        [np.diff(values[order]) == 0 for values in (places, rewards, probabilities)]
    )
    equal &= probabilities[order[1:]] > 0
    originals, repeats = order[:-1][equal], order[1:][equal]
    if not len(repeats):
        return
    excess = np.bincount(pairs, probabilities)[pairs[repeats]] - 1
    needless = excess > probabilities[repeats] / 2
    which = int(np.argmax(needless))
    found = f"this repeats row {sheet.rows[originals[which]]}"
    if needless.any():
        raise sheet.error(
            repeats[which], f"{found}, so the pair sums to {excess[which] + 1:.8g}. Remove the duplicate."
        )
    if np.abs(excess).max() <= MAX_ROUNDING:
        cause = f"{found}. Their probabilities were added, as the pair needs both to reach 1."
        warnings.warn(str(sheet.error(repeats[which], cause)), stacklevel=2)


def _start_law(sheet: Sheet, sources: Array, starts: Array, n_states: int) -> Array | None:
    """A state's chance may stand on any of its rows, or on all."""
    given = np.flatnonzero(~np.isnan(starts))
    if not len(given):
        return None
    states, firsts = np.unique(sources[given], return_index=True)
    law = np.zeros(n_states)
    law[states] = starts[given[firsts]]
    differing = given[law[sources[given]] != starts[given]]
    if len(differing):
        raise sheet.error(
            differing[0], "start differs from an earlier row of this state. Give each state one."
        )
    once = np.zeros(len(sheet))
    once[given[firsts]] = law[states]
    scaled = normalised(sheet, np.zeros(len(sheet), np.int64), once, lambda _: "the start column")
    return np.bincount(sources, scaled, n_states)
