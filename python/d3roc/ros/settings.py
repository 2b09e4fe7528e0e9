"""The node's ROS parameters. One that is set overrides the argument of the same name."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

from numpy.typing import ArrayLike
from rcl_interfaces.msg import ParameterDescriptor, SetParametersResult

from d3roc import _checks

# These may change while the node runs.
CHANGEABLE = ("speed", "xy_goal_tolerance", "yaw_goal_tolerance", "movement_time_allowance")


@dataclass(frozen=True)
class Settings:
    """docs/ros.md describes them. Those that Nav2 has too have its names."""

    measurement: Sequence[str] | None = None
    control: Sequence[str] | None = None
    speed: float = 0.2
    safe: ArrayLike = 0.0
    timeout: float | None = None
    states: Sequence[str] | None = None
    footprint: Sequence[float] | None = None
    clearance: float = 0.05
    obstacles: Sequence[str] = ("scan",)
    obstacle_timeout: float = 1.0
    obstacle_range: float = 8.0
    occupied_threshold: float = 100.0
    transform_timeout: float = 1.0
    xy_goal_tolerance: float = 0.25
    yaw_goal_tolerance: float = 0.25
    movement_time_allowance: float = 10.0
    failure_tolerance: float = 1.0
    update_min_d: float = 0.25
    update_min_a: float = 0.2
    action_name: str = "follow_path"

    def __post_init__(self) -> None:
        for each in fields(self):
            value = getattr(self, each.name)
            if each.type is float:
                _checks.number(
                    value, each.name, zero=each.name in ("clearance", "failure_tolerance")
                )
            elif each.name in ("measurement", "control", "states", "obstacles") and isinstance(
                value, str
            ):
                object.__setattr__(self, each.name, value.split(","))


class Parameters:
    def __init__(self, node: Any, given: Settings) -> None:
        found = {}
        for name, value in vars(given).items():
            if not node.has_parameter(name):
                # A launch file may write 1 for 1.0.
                about = ParameterDescriptor(dynamic_typing=True, read_only=name not in CHANGEABLE)
                node.declare_parameter(name, _plain(value), about)
            own = node.get_parameter(name).value
            found[name] = value if own is None else own
        self.settings = Settings(**found)
        node.add_on_set_parameters_callback(self._change)

    def _change(self, parameters: Sequence[Any]) -> Any:
        changes = {each.name: each.value for each in parameters if each.name in CHANGEABLE}
        try:
            self.settings = replace(self.settings, **changes)
        except (TypeError, ValueError) as error:
            return SetParametersResult(successful=False, reason=str(error))
        return SetParametersResult(successful=True)


def _plain(value: Any) -> Any:
    """As ROS takes it; None if it would not."""
    listed = value.tolist() if hasattr(value, "tolist") else value
    if not isinstance(listed, list | tuple):
        return listed if isinstance(listed, str | int | float) else None
    if all(isinstance(each, str) for each in listed):
        return list(listed) or None
    return [float(each) for each in listed] if all(type(each) is float for each in listed) else None
