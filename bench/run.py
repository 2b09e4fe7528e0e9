"""Benchmarks beside the peers, on one thread unless stated. Needs Linux and the bench extra."""

import argparse
import os
import sys
from importlib import import_module, metadata
from pathlib import Path

SECTIONS = {
    "fitted": ["fitted_steps", "fitted_constraints", "fitted_and_bare"],
    "control": ["steps", "quadrotor_steps", "step_data", "memory"],
    "deadlines": ["constrained_deadlines"],
    "robots": ["arm", "linear_steps", "constrained_car", "real_noise"],
    "sizes": ["tuned_acados", "sweep", "measured_steps"],
    "bags": ["big_bags", "other_formats"],
    "kernels": ["iterations", "batches", "horizons", "linear_system", "backward_pass"],
    "learning": ["divergence", "algorithm_2", "gaussian_process", "long_logs"],
    "robustness": ["searches", "cold_starts", "road", "real_tracking"],
    "margins": [
        "weather",
        "cost_of_d",
        "other_robots",
        "hard_carts",
        "real_roads",
        "narrow_lane",
        "demo_wall",
        "online_steps",
    ],
    "sensing": ["hand_set", "wall", "faults"],
    "recovery": ["campaign", "false_alarms"],
    "tasks": ["paths_and_shapes", "equalities", "stiff_plants", "uneven_loops", "payload"],
    "driving": ["path_races", "corridors"],
    "identification": [
        "fitted_cars",
        "fitted_drone",
        "real_forecasts",
        "intervals",
        "long_recordings",
    ],
    "learned": ["learned_forecasts", "learned_loops", "learned_steps", "right_models"],
    "fit_times": ["fit_times"],
    "diagnoses": ["sound_logs", "wrong_columns", "late_and_limited"],
    "studies": ["demo"],
}


def main() -> None:
    modules = {name: module for module, names in SECTIONS.items() for name in names}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"default all: {', '.join(modules)}")
    parser.add_argument(
        "--pause",
        type=float,
        default=0,
        metavar="SECONDS",
        help="sleep before each timed step of the simulated races, as a robot's loop does",
    )
    options = parser.parse_args()
    chosen = options.sections or list(modules)
    if not 0 <= options.pause < float("inf"):
        parser.error("--pause must be finite and not negative")
    if unknown := set(chosen) - set(modules):
        parser.error(f"there is no section {', '.join(unknown)}")

    # Before NumPy is loaded.
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")
    sys.path += [str(Path(__file__).parents[1] / folder) for folder in ("examples", "scenarios")]
    import_module("timing").pause = options.pause
    versions = [
        f"{p} {metadata.version(p)}" for p in ("crocoddyl", "casadi", "scipy", "scikit-learn")
    ]
    print(f"d3roc on {import_module('d3roc').instruction_set()};", ", ".join(versions))
    for name in chosen:
        section = getattr(import_module(modules[name]), name)
        print(f"\n{section.__doc__}", flush=True)
        section()


if __name__ == "__main__":
    main()
