"""Run the paper's car study and the rough-patch study, or with --quick a small car."""

import argparse
from pathlib import Path
from typing import Any

from d3roc import _checks
from d3roc._files import write_json
from d3roc.cli.output import print_table, say


def configure(parser: argparse.ArgumentParser) -> None:
    parser.set_defaults(run=run)
    add = parser.add_argument
    add(
        "--quick",
        action="store_true",
        help="from a simulated car's logs to a controller, in seconds",
    )
    add("--runs", type=int, default=200, help="closed loops of each controller (default 200)")
    add("--seed", type=int, default=0, help="of the data and the runs (default 0)")
    add("--study", choices=["car", "rough-patch"], help="only this one (default both)")
    add("--mixture", choices=["a", "b", "c"], nargs="+", help="only the car study, under these")
    add("-o", "--output", type=Path, default=Path("d3roc-demo"), help="folder (default d3roc-demo)")


def run(options: argparse.Namespace) -> None:
    from rich.console import Console
    from rich.progress import Progress

    from d3roc.cli import quick
    from d3roc.studies import experiments

    runs, seed = _checks.whole(options.runs, "--runs", 2), _checks.whole(options.seed, "--seed", 0)
    if options.quick and (options.study or options.mixture):
        raise ValueError("--study and --mixture do not apply to --quick")
    if options.mixture and options.study == "rough-patch":
        raise ValueError("--mixture applies only to the car study")
    mixtures = [] if options.study == "rough-patch" else sorted(set(options.mixture or "abc"))
    has_patch = options.study != "car" and not options.mixture
    folder: Path = options.output
    folder.mkdir(parents=True, exist_ok=True)
    if options.quick:
        quick.run(folder, seed)
        return

    results: dict[str, Any] = {"format": "d3roc-demo", "version": 1, "runs": runs, "seed": seed}
    console = Console(stderr=True)
    with Progress(console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task("", total=runs * (len(mixtures) + has_patch))
        study = experiments.Study(
            runs,
            seed,
            folder,
            announce=lambda stage: bar.update(task, description=f"{stage:<34}"),
            advance=lambda count: bar.advance(task, count),
        )
        results["car"] = {name: study.car(name) for name in mixtures}
        if has_patch:
            results["rough_patch"] = study.rough_patch()
    write_json(folder / "results.json", {**results, "seconds": study.seconds}, indent=2)

    if mixtures:
        _print_car(results["car"], runs)
    if has_patch:
        _print_patch(results["rough_patch"], runs)
    say(f"\nBrackets are 95% confidence intervals. Results and figures are in {folder}.")


def _converged(row: dict[str, Any]) -> str:
    failures = row["failed_runs"]
    return f"{row['converged']:.1%}" + (f", {failures} runs failed" if failures else "")


def _print_car(mixtures: dict[str, dict[str, Any]], runs: int) -> None:
    rows = []
    for mixture, controllers in mixtures.items():
        for i, (name, row) in enumerate(controllers.items()):
            paper, distance = row["paper"], row["final_distance"]
            rows.append(
                [
                    "" if i else mixture,
                    name,
                    f"{row['kl_bound']:.2f}",
                    f"{distance.mean:.3f}",
                    f"{distance.std:.3f}",
                    _converged(row),
                    f"{paper['mean']:.2f} ± {paper['std']:.2f}, d {paper['d']:.2f}"
                    if paper
                    else "",
                ]
            )
    header = ["noise", "controller", "d", "mean", "spread", "converged", "in the paper"]
    print_table(f"Car study: final distance from the goal in metres, {runs} runs", header, rows)


def _print_patch(controllers: dict[str, Any], runs: int) -> None:
    rows = [
        [
            name,
            f"{row['exposure'].mean:.2f}",
            *(f"{figure:.1f}" for figure in (row["cost"].mean, row["cost"].std, row["cost"].tail)),
            _converged(row),
        ]
        for name, row in controllers.items()
    ]
    header = ["controller", "exposure", "mean cost", "spread", "worst 10%", "converged"]
    print_table(f"Rough patch: d = 3, {runs} runs", header, rows)
