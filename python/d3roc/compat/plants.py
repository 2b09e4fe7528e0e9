"""Which of `evaluate`'s parameters reach a plant that is not given as a `System`."""

from collections.abc import Collection

from d3roc.models import CallbackModel, Model


def keeps_own_value(plant: Model, name: str, measured_inputs: Collection[str]) -> bool:
    """Earlier releases told only the controllers, and had parameters in symbolic models alone.

    Programs use that to study a controller that is told a wrong value, so it stays.
    """
    is_symbolic = not (
        isinstance(plant, CallbackModel)
        or "A[0,0]" in plant.parameter_values()
        or plant.native.is_car
    )
    return is_symbolic and name.partition("[")[0] not in {
        each.partition("[")[0] for each in measured_inputs
    }
