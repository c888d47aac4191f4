"""The commands' plots. Each draws on a figure that `save_plot` makes, and only that imports matplotlib."""

from __future__ import annotations

import textwrap
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from cftp_gym.cli.output import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from cftp_gym.cli.curve import Point
    from cftp_gym.estimation.estimate import Estimate
    from cftp_gym.estimation.mixing import Mixing
    from cftp_gym.spaces import Array

MOST_LABELS = 30
_BLUE, _SKY, _ORANGE, _GREY = "#0072b2", "#8ccbee", "#d55e00", "0.35"
_EXACT: dict[str, Any] = {"marker": "x", "linestyle": "none", "color": _ORANGE, "label": "exact", "zorder": 3}
_STYLE = {
    "text.parse_math": False,  # a $ in a name is a dollar
    "svg.fonttype": "none",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "grid.alpha": 0.3,
    "legend.frameon": False,
}


def save_plot(path: Path, title: str, draw: Callable[[Figure], None]) -> None:
    from matplotlib import style
    from matplotlib.figure import Figure

    from cftp_gym.storage import atomic_write

    with style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure(figsize=(8, 4.5), dpi=120, layout="constrained")
        figure.suptitle(textwrap.fill(printable(title), 80, max_lines=3))
        draw(figure)
        with atomic_write(path) as stream:
            figure.savefig(stream, format=path.suffix[1:].lower())


def intervals(
    figure: Figure,
    names: Sequence[str],
    estimates: Sequence[Estimate],
    exact: Sequence[float | None],
    *,
    is_difference: bool = False,
) -> None:
    axes = _rows(figure, names, 0.35)
    values, lows, highs = np.array([[each.value, each.low, each.high] for each in estimates]).T
    label = f"estimate, with {100 * estimates[0].confidence:g}% interval"
    _ranges(axes, np.arange(len(names)), values, lows, highs, _BLUE, label)
    if any(value is not None for value in exact):
        axes.plot(np.array(exact, float), range(len(names)), **_EXACT)
    for row in (row for row, each in enumerate(estimates) if not each.reliable):
        axes.annotate("unreliable", (values[row], row), (4, 5), textcoords="offset points", color=_GREY)
    if is_difference:
        axes.axvline(0, color=_GREY, linewidth=1)
    axes.set(xlabel="difference in gain per step" if is_difference else "gain per step", ylabel="policy")
    _legend(figure)


def features(figure: Figure, names: Sequence[str], expert: Array, apprentice: Array) -> None:
    """Each side is three rows: values, lows and highs. Features in other units get a scale each."""
    sides = [(expert, -0.17, _ORANGE, "expert"), (apprentice, 0.17, _BLUE, "apprentice")]
    is_unit = not (np.abs(np.array([expert[0], apprentice[0]]) - 0.5) > 0.5 + 1e-9).any()
    if is_unit or len(names) > MOST_LABELS:
        panels = [(_rows(figure, names, 0.45), slice(None))]
    else:
        figure.set_figheight(1.4 + 0.8 * len(names))
        column = figure.subplots(len(names), squeeze=False)[:, 0]
        panels = [(_name_rows(axes, names[i : i + 1]), slice(i, i + 1)) for i, axes in enumerate(column)]
    for axes, part in panels:
        for (values, lows, highs), shift, colour, label in sides:
            rows = np.arange(len(values[part])) + shift
            _ranges(axes, rows, values[part], lows[part], highs[part], colour, label)
    panels[-1][0].set_xlabel("long-run average of the feature")
    _legend(figure)


def shares(figure: Figure, states: Sequence[Any], sampled: Array, exact: Array | None, what: str) -> None:
    """Whole-number states lie along an axis. Others get a named row each."""
    if all(type(state) is int for state in states):
        axes = figure.subplots()
        axes.bar(states, sampled, color=_SKY, edgecolor=_SKY, linewidth=0.5, label="sampled")
        axes.locator_params(axis="x", integer=True)
        axes.set(xlabel=what, ylabel="share of the samples")
        marks: tuple[Any, Any] = states, exact
    else:
        axes = _rows(figure, list(map(str, states)), 0.25)
        axes.barh(range(len(states)), sampled, color=_SKY, label="sampled")
        axes.set(xlabel="share of the samples", ylabel=what)
        marks = exact, range(len(states))
    if exact is not None:
        axes.plot(*marks, markersize=6 if len(states) < 100 else 3, **_EXACT)
    _legend(figure)


def components(figure: Figure, states: Array) -> None:
    axes = figure.subplots()
    axes.boxplot(states, positions=range(states.shape[1]), showmeans=True, showfliers=False, whis=(5, 95))
    axes.set(xlabel="component of the state", ylabel="value")
    axes.set_title(
        "box: the middle half and the median; whiskers: 5% to 95%; triangle: the mean", size="small"
    )


def solution(
    figure: Figure, states: Sequence[Any], actions: Sequence[str], choices: Array, law: Array
) -> None:
    """`choices` are indices into `actions`."""
    top, bottom = figure.subplots(2, sharex=True)
    is_numbered = all(type(state) is int for state in states)
    places, used = np.array(states if is_numbered else range(len(states))), np.unique(choices)
    dots: dict[str, Any] = {"markersize": 6 if len(states) < 100 else 2, "rasterized": len(states) > 5000}
    for seen, colour, label in (
        (law <= 0, "0.75", "never visited in the long run"),
        (law > 0, _BLUE, "visited"),
    ):
        if seen.any():
            top.plot(places[seen], used.searchsorted(choices[seen]), "o", color=colour, label=label, **dots)
    ticks = np.arange(0, len(used), 1 + len(used) // 10)
    top.set_yticks(ticks, [_short(actions[action], 20) for action in used[ticks]])
    top.set(ylabel="action", ylim=(-0.5, len(used) - 0.5))
    bottom.vlines(places[law > 0], 0, law[law > 0], color=_BLUE, linewidth=max(1, min(12, 250 / len(states))))
    bottom.set(ylabel="share of time", xlabel="state", ylim=(0, None))
    bottom.xaxis.get_major_locator().set_params(integer=True)
    if not is_numbered and len(states) <= MOST_LABELS:
        bottom.set_xticks(places, [_short(str(state), 16) for state in states], rotation=45, ha="right")
    elif not is_numbered:
        bottom.set_xlabel("place in the list of states")
    _legend(figure)


def learning_curve(
    figure: Figure, points: Sequence[Point], final: Point | None, optimum: float | None
) -> None:
    axes = figure.subplots()
    calls, gains, lows, highs, drawing = np.array(points, float).reshape(-1, 5).T
    if np.isfinite(drawing).any():
        axes.plot(calls, drawing, color=_SKY, label="stochastic policy (exact)")
    kind = "estimated" if np.isfinite(lows).any() else "exact"
    axes.plot(calls, gains, ".-", color=_BLUE, label=f"greedy policy ({kind})")
    axes.fill_between(calls, lows, highs, color=_BLUE, alpha=0.2, linewidth=0)
    if optimum is not None:
        axes.axhline(optimum, color=_GREY, linestyle="--", linewidth=1, label="optimum")
    if final is not None and final.gain is not None:
        error = np.array([[final.gain], [final.high]], float) - np.array([[final.low], [final.gain]], float)
        axes.errorbar(
            final.calls, final.gain, error, fmt="o", color=_ORANGE, capsize=4, label="final estimate"
        )
    if len(calls) and calls[-1] > 30 * calls[0] > 0:
        axes.set_xscale("log")
        axes.xaxis.set_minor_formatter("")
    axes.xaxis.set_major_formatter("{x:,.0f}")
    axes.set(xlabel="simulator calls", ylabel="gain per step")
    _legend(figure)


def mixing_curve(figure: Figure, mixing: Mixing) -> None:
    left, right = figure.subplots(1, 2, width_ratios=(3, 2))
    left.step(
        mixing.steps, mixing.bound, where="post", color=_BLUE, marker="." if len(mixing.steps) < 30 else ""
    )
    for distance in (0.25, 0.05):
        steps = mixing.steps_to(distance)
        left.plot(steps, distance, "o", color=_ORANGE)
        left.annotate(f"{distance} at step {steps:,}", (steps, distance), (6, 5), textcoords="offset points")
    left.set(xlabel="steps after a reset", ylabel="bound on the distance to stationarity", ylim=(-0.02, 1.02))
    slowest = int(mixing.meeting_times.max())
    width = 1 + slowest // 40
    right.hist(mixing.meeting_times, np.arange(0, slowest + width + 1, width) - 0.5, color=_BLUE)
    right.set(xlabel="steps until a pair met", ylabel="pairs")
    for axes in (left, right):
        axes.xaxis.get_major_locator().set_params(integer=True, nbins=5)


def _rows(figure: Figure, names: Sequence[str], height: float) -> Axes:
    figure.set_figheight(min(40, 1.8 + height * len(names)))
    return _name_rows(figure.subplots(), names)


def _name_rows(axes: Axes, names: Sequence[str]) -> Axes:
    axes.set_yticks(range(len(names)), [_short(name, 36) for name in names])
    axes.set_ylim(len(names) - 0.5, -0.5)
    axes.locator_params("x", nbins=6)
    return axes


def _ranges(
    axes: Axes, rows: Array, values: Array, lows: Array, highs: Array, colour: str, label: str
) -> None:
    errors = np.maximum(0, [values - lows, highs - values])
    axes.errorbar(values, rows, xerr=errors, fmt="o", color=colour, capsize=4, label=label)


def _legend(figure: Figure) -> None:
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)


def _short(text: str, most: int) -> str:
    text = printable(text)
    return text if len(text) <= most else f"{text[: most // 2 - 1]}…{text[-most // 2 :]}"
