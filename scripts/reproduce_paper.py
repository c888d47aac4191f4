"""Plot the example, meeting-time bounds and sample bank of Zahavy, Cohen, Kaplan and Mansour (2020)."""

import argparse
import warnings
from pathlib import Path

import numpy as np
import paper_experiments as experiments
from matplotlib.figure import Figure

COLOURS = {"CFTP": "tab:orange", "guess 2": "tab:red", "guess 4": "tab:green", "guess 30": "tab:blue"}


def example(quick: bool, rng: np.random.Generator) -> Figure:
    counts = np.geomspace(10, 100 if quick else 100_000, 3 if quick else 13).round().astype(int)
    figure = Figure((9, 3.6), layout="constrained")
    by_samples, by_steps = figure.subplots(1, 2, sharey=True)
    for name, (squared, steps) in experiments.example_errors(counts, rng).items():
        mean, stderr = squared.mean(axis=0), squared.std(axis=0, ddof=1) / np.sqrt(len(squared))
        for axes, along in ((by_samples, counts), (by_steps, steps.mean(axis=0))):
            axes.errorbar(along, mean, stderr, color=COLOURS[name], label=name, capsize=2)
    by_samples.set(xscale="log", yscale="log", xlabel="runs of the chain (samples)")
    by_samples.set(ylabel="mean squared error of the gain")
    by_steps.set(xscale="log", xlabel="simulator steps")
    by_samples.legend()
    figure.suptitle(f"CFTP beside guessed burn-ins: mean of {experiments.RUNS} runs, with standard errors")
    return figure


def forward_bias(quick: bool, rng: np.random.Generator) -> Figure:
    n = 200 if quick else 20_000
    figure = Figure((9, 3.4), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True, width_ratios=[1, 2])
    for axes, task in zip(panels, ("TwoState", "RiverSwim"), strict=True):
        laws = experiments.coalescence_laws(f"{task}-v0", n, rng)
        for shift, colour, name in zip((-1, 0, 1), ("0.4", "tab:orange", "tab:purple"), laws, strict=True):
            states = np.arange(len(laws[name]))
            bars = axes.bar(states + 0.29 * shift, laws[name], 0.29, color=colour, label=name)
            axes.bar_label(bars, [f"{share:.2f}" if share >= 0.005 else "" for share in laws[name]], size=7)
        axes.set(xticks=states, xlabel=f"state of {task}")
    panels[0].set(xticklabels=["left", "right"], ylabel="share of samples", ylim=(0, 1.08))
    panels[1].legend(loc="upper left")
    figure.suptitle(f"Stopping where forward walkers coalesce is biased ({n:,} samples each)")
    return figure


def meeting(quick: bool, rng: np.random.Generator) -> Figure:
    sizes, epsilons = ((4, 8), (0.8, 0.4)) if quick else (2 ** np.arange(2, 8), 0.8 / 2 ** np.arange(6))
    runs = 5 if quick else 100
    sweeps = {
        "states": [experiments.meeting_times(size, 0.1, runs, rng) for size in sizes],
        "mixing time": [experiments.meeting_times(20, epsilon, runs, rng) for epsilon in epsilons],
    }
    labels = "states (epsilon = 0.1)", "mixing time (20 states)"
    figure = Figure((9, 6.6), layout="constrained")
    uppers = {"two": r"Theorem 4: $2\,|S|\,T_{mix}$", "all": r"Theorem 6: $512\,|S|\,T_{mix}$"}
    for panels, (walkers, upper) in zip(figure.subplots(2, 2, sharey="row"), uppers.items(), strict=True):
        lines = [
            (f"{walkers}, upper", "k--", upper),
            (f"{walkers}, independent", "C0o-", "independent noise"),
            ("lower", "k:", r"Theorem 5: $|S|\,T_{mix}\,/\,6$"),
            (f"{walkers}, shared", "C1s-", "shared noise"),
        ]
        for axes, label, (growing, rows) in zip(panels, labels, sweeps.items(), strict=True):
            along = [row[growing] for row in rows]
            for column, style, name in lines:
                axes.loglog(along, [row[column] for row in rows], style, label=name, markersize=4)
            axes.set_xticks(along, list(map(str, along)))
            axes.set_xticks([], minor=True)
            axes.set_xlabel(label)
        panels[0].set_ylabel(f"mean steps until {walkers} walkers meet")
        panels[1].legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    figure.suptitle("Meeting times on the paper's lower-bound chain")
    return figure


def bank(quick: bool, rng: np.random.Generator) -> Figure:
    n_policies, copies = (5, 32) if quick else (1000, 50)
    figure = Figure((6.4, 3.8), layout="constrained")
    axes = figure.subplots()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the interval cannot be trusted")  # only the calls are used
        totals = experiments.bank_calls(n_policies, copies, rng)
    for name, calls in totals.items():
        axes.loglog(np.arange(1, n_policies + 1), calls, label=name)
    axes.set(xlabel="policies evaluated", ylabel="simulator calls so far")
    axes.legend()
    figure.suptitle(f"Random AccessControl policies, {copies} exact samples each")
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("paper_plots"), help="the folder for the plots")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to check that it runs")
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    plots = example, forward_bias, meeting, bank
    for plot, rng in zip(plots, np.random.default_rng(options.seed).spawn(len(plots)), strict=True):
        path = options.out / f"paper_{plot.__name__}.png"
        plot(options.quick, rng).savefig(path, dpi=90)
        print(path, flush=True)


if __name__ == "__main__":
    main()
