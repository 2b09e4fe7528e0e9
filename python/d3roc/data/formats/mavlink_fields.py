"""What MAVLink's definitions say of each field, and pymavlink's classes leave out."""

import math
import re
from functools import cache
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

import numpy as np


class About(NamedTuple):
    multiplier: float = 1.0
    invalid: float = math.nan  # the value that stands for none


@cache
def about_fields(folder: Path) -> dict[tuple[str, str], About]:
    """By message and field. `folder` has the XML files of the installed dialects."""
    return {
        (message.attrib["name"], field.attrib["name"]): About(
            _ratio(field.get("multiplier", "1")), _sentinel(field.get("invalid", ""))
        )
        for file in sorted(folder.glob("*.xml"))
        for message in ElementTree.parse(file).iter("message")
        for field in message.iter("field")
        if {"multiplier", "invalid"} & field.attrib.keys()
    }


def _ratio(text: str) -> float:
    top, _, bottom = text.partition("/")
    return float(top) / float(bottom or 1)


def _sentinel(text: str) -> float:
    """In brackets it is for each element of an array. An enum's name is not looked up."""
    text = text.strip("[]")
    if limit := re.fullmatch(r"(U?INT\d+)_(MAX|MIN)", text):
        return float(getattr(np.iinfo(limit[1].lower()), limit[2].lower()))
    try:
        return float(int(text, 16) if text.startswith("0x") else text)
    except ValueError:
        return math.nan
