"""Judging noise models and controllers by what they do."""

from d3roc.evaluation.choosing import tune
from d3roc.evaluation.loop_margins import StabilityMargins
from d3roc.evaluation.results import Evaluation, Runs, load_evaluation
from d3roc.evaluation.statistics import Estimate, Summary, summarize
from d3roc.evaluation.study import MAX_TASKS, MIN_RUNS_PER_TASK, evaluate
from d3roc.evaluation.tuning import Tuning
from d3roc.evaluation.workers import IDLE_SECONDS, Batch
from d3roc.evaluation.worst_case import WorstCase, worst_case_noise

__all__ = [
    "IDLE_SECONDS",
    "MAX_TASKS",
    "MIN_RUNS_PER_TASK",
    "Batch",
    "Estimate",
    "Evaluation",
    "Runs",
    "StabilityMargins",
    "Summary",
    "Tuning",
    "WorstCase",
    "evaluate",
    "load_evaluation",
    "summarize",
    "tune",
    "worst_case_noise",
]
