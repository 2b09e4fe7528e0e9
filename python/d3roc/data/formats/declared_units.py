"""The units that logs declare, where those are not what a model would expect."""

import math
from typing import NamedTuple

# After a field's name, either asks for its value in SI units. The first is for angles alone.
RADIANS, SI = "radians", "si"


class Unit(NamedTuple):
    name: str
    size: float  # in the SI unit
    si_name: str

    @property
    def is_angular(self) -> bool:
        return self.si_name.startswith("rad")

    @property
    def suffixes(self) -> tuple[str, ...]:
        return (RADIANS, SI) if self.is_angular else (SI,)

    def times(self, multiplier: float) -> "Unit":
        return Unit(f"units of {multiplier:g} {self.name}", multiplier * self.size, self.si_name)


_DEGREE = math.pi / 180
_SIZES = {
    "rad": {"mrad": 1e-3, "deg": _DEGREE, "cdeg": _DEGREE / 100, "deg/2": 2 * _DEGREE}
    | {"degE5": _DEGREE * 1e-5, "degE7": _DEGREE * 1e-7},
    "rad/s": {"mrad/s": 1e-3, "deg/s": _DEGREE, "ddeg/s": _DEGREE / 10, "cdeg/s": _DEGREE / 100},
    "rad/s²": {"deg/s/s": _DEGREE},
    "m": {"mm": 1e-3, "cm": 0.01, "dm": 0.1, "dam": 10, "km": 1e3},
    "m/s": {"mm/s": 1e-3, "cm/s": 0.01, "dm/s": 0.1, "m/s*5": 0.2, "km/h": 1 / 3.6, "mph": 0.44704},
    "m/s²": {"cm/s/s": 0.01, "mG": 9.80665e-3},
    "V": {"mV": 1e-3, "cV": 0.01},
    "A": {"mA": 1e-3, "cA": 0.01},
    "°C": {"cdegC": 0.01},
}
_SPELLINGS = {
    **dict.fromkeys(["°", "deg", "degree", "degrees"], "deg"),
    **dict.fromkeys(["°/s", "deg/s", "deg/sec", "degrees/s", "dps"], "deg/s"),
    **dict.fromkeys(["km/h", "kph", "kmh", "kmph"], "km/h"),
}
_SPOKEN = {"deg": "degrees", "deg/s": "degrees a second", "cdeg": "centidegrees"}
_UNITS = {
    name: Unit(_SPOKEN.get(name, name), size, si_name)
    for si_name, sizes in _SIZES.items()
    for name, size in sizes.items()
}


def unit_of(name: str, multiplier: float = 1.0) -> Unit | None:
    """None if a value needs no conversion, or if none is known for it."""
    name = name.strip()
    unit = _UNITS.get(_SPELLINGS.get(name.casefold(), name))
    return unit if multiplier == 1 else (unit or Unit(name, 1.0, name)).times(multiplier)
