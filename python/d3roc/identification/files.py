"""A saved fit: a controller file for the robot, and JSON for the rest."""

import base64
import json
import zlib
from dataclasses import asdict
from typing import Any

import numpy as np

from d3roc._files import PathLike, read_limited, write_atomically
from d3roc.control.loading import MAX_BYTES, decode_system
from d3roc.control.saving import encode_system
from d3roc.identification.learning.terms import LearnedTerm
from d3roc.identification.validation import Validation
from d3roc.models.base import entries_named
from d3roc.models.delays import checked_delays
from d3roc.models.uncertainty import ParameterUncertainty
from d3roc.system import MAX_DELAY, System

MAGIC, VERSION = b"D3ROCID\n", 1
IN_ROBOT = ("model", "noise", "sensors", "rate_limits", "saturation", "correction")


def write_fit(path: PathLike, system: System, fields: dict[str, Any]) -> None:
    rest = {name: value for name, value in fields.items() if name not in IN_ROBOT}
    rest.update(held_out=asdict(rest["held_out"]), doubt=asdict(rest["doubt"]))
    del rest["doubt"]["errors"]  # the fit has them itself
    if terms := rest.pop("terms"):
        rest["terms"] = [asdict(each) for each in terms]
    saved = {"version": VERSION, "robot": base64.b64encode(encode_system(system)).decode(), **rest}
    content = MAGIC + json.dumps(saved, default=lambda array: array.tolist()).encode()
    write_atomically(path, content + zlib.crc32(content).to_bytes(4, "little"))


def read_fit(path: PathLike) -> dict[str, Any]:
    content = read_limited(path, MAX_BYTES, MAGIC, "identification")
    if zlib.crc32(content[:-4]).to_bytes(4, "little") != content[-4:]:
        raise ValueError(f"{path} is damaged: its checksum does not match")
    try:
        saved = json.loads(content[len(MAGIC) : -4])
        if saved["version"] <= VERSION:
            return _checked(_fields(saved))
    except (ValueError, TypeError, LookupError, AttributeError, RecursionError) as error:
        raise ValueError(f"{path} is damaged: {error!r}") from None
    raise ValueError(
        f"{path} is of version {saved['version']}, from a newer d3roc: upgrade to open it"
    )


def _fields(saved: dict[str, Any]) -> dict[str, Any]:
    def arrays(entries: dict[str, Any], *names: str) -> dict[str, Any]:
        return {name: np.array(entries[name], dtype=float)[()] for name in names or entries}

    robot, held_out = decode_system(base64.b64decode(saved["robot"])), saved["held_out"]
    series = arrays(held_out, "times", "measured", "predicted", "deviations")
    return {
        **{name: getattr(robot, name) for name in IN_ROBOT},
        **arrays(saved, "lags", "drift", "gains", "offsets"),
        **{name: arrays(saved[name]) for name in ("parameters", "errors", "actuator_errors")},
        "delay_steps": checked_delays(saved["delay_steps"], robot.model.m, MAX_DELAY),
        "ahead": saved["ahead"],
        **{name: tuple(saved[name]) for name in ("warnings", "notes")},
        "measured_inputs": tuple(saved.get("measured_inputs", ())),
        "terms": tuple(map(_term, saved.get("terms", ()))),
        "held_out": Validation(
            tuple(held_out["names"]), held_out["ahead"], **series, notes=tuple(held_out["notes"])
        ),
        "conditions": {name: tuple(ends) for name, ends in saved["conditions"].items()},
        "doubt": ParameterUncertainty(
            dict(saved["doubt"]["guesses"]), **arrays(saved["doubt"], "draws")
        ),
    }


def _term(saved: dict[str, Any]) -> LearnedTerm:
    target, formula, sensor, abscissa = (
        str(saved[name]) for name in ("target", "formula", "sensor", "abscissa")
    )
    size, gain, samples = float(saved["size"]), float(saved["gain"]), saved["samples"]
    return LearnedTerm(
        target, formula, size, gain, sensor, abscissa, np.array(samples, float).reshape(-1, 3)
    )


def _checked(fit: dict[str, Any]) -> dict[str, Any]:
    """A checksum shows only that the file is as it was written."""
    model, held_out, doubt = fit["model"], fit["held_out"], fit["doubt"]
    known, rows = model.parameter_values(), len(held_out.times)
    shapes: list[tuple[Any, tuple[int, ...]]] = []
    shapes += [(fit[name], (model.m,)) for name in ("lags", "drift", "gains", "offsets")]
    shapes += [(fit["actuator_errors"][name], (model.m,)) for name in ("lags", "gains", "offsets")]
    shapes += [(fit["errors"][name], np.shape(own)) for name, own in fit["parameters"].items()]
    shapes += [(ends, (2,)) for ends in fit["conditions"].values()]
    shapes += [(doubt.draws, (len(doubt.draws), len(doubt.guesses)))]
    shapes += [
        (getattr(held_out, name), (rows, fit["sensors"].k))
        for name in ("measured", "predicted", "deviations")
    ]
    if any(np.shape(array) != shape for array, shape in shapes):
        raise ValueError("its arrays do not fit its model")
    entries = [entry for name in fit["errors"] for entry in entries_named(name, known)]
    if entries != list(doubt.guesses) or fit["errors"].keys() != fit["parameters"].keys():
        raise ValueError("its parameters, their errors and their guesses do not match")
    if len(held_out.names) != fit["sensors"].k:
        raise ValueError("its held-out rows do not fit its sensors")
    return fit
