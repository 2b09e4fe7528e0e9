"""From a bag to a Nav2 goal: a skid-steer robot drives round pillars that only its scanner shows.

It records a bag, runs `d3roc tune` on it, and sends the node a grid planner's path in the map. On
the way, the localiser jumps by 0.3 m and back. It needs mujoco, and ROS 2 with nav2_msgs.

python examples/follow_path.py [follow_path.png]
"""

import os
import sys
import tempfile
from typing import Any

import numpy as np
import rclpy
from action_msgs.msg import GoalStatus
from matplotlib.figure import Figure
from matplotlib.patches import Circle

from ros_robot import Goal, Simulation, path_of
from skid_steer import LENGTH, WIDTH, Array, compose, tuned_controller

START, FINAL_HEADING = (1.0, 2.0, 2.4), 0.0
PILLARS = np.array([(3.6, 2.9, 0.3), (5.9, 3.4, 0.25), (7.3, 4.9, 0.2), (5.2, 5.2, 0.3)])
JUMP = np.array([0, 0.3, 0.05])
CELLS = np.vstack([np.linspace((20, 40), (140, 80), 121), np.linspace((140, 81), (140, 130), 50)])
# Like NavFn, the planner knows of no pillar and sets only the last orientation.
PLAN = np.c_[0.05 * CELLS.round(), np.r_[np.zeros(len(CELLS) - 1), FINAL_HEADING]]
PARAMETERS = {"speed": 0.5, "footprint": [LENGTH, WIDTH]}


def drive(controller: Any) -> tuple[Goal, Array]:
    """The goal, and the robot's true poses. rclpy must be up."""
    world = Simulation(controller, PILLARS, START, PARAMETERS)
    try:
        goal = world.follow(path_of(PLAN))
        for slip, seconds in [(0, 9), (JUMP, 3), (0, 40)]:
            world.slip = slip
            world.finish(goal, seconds)
        return goal, np.array(world.track)
    finally:
        world.close()


def outline(pose: Any) -> Array:
    corners = np.array([(1, 1, 0), (-1, 1, 0), (-1, -1, 0), (1, -1, 0), (1.3, 0, 0)])
    return compose(pose, corners * [LENGTH / 2, WIDTH / 2, 0])[:, :2]


def draw(poses: Array, file: str) -> None:
    figure = Figure(figsize=(7, 5.4), layout="constrained")
    axis = figure.subplots()
    for x, y, radius in PILLARS:
        pillar = axis.add_patch(Circle((x, y), radius, color="#D55E00", alpha=0.6, lw=0))
    pillar.set_label("pillars, in the scan only")
    axis.plot(*PLAN[:, :2].T, color="gray", lw=1, label="the planner's path")
    axis.plot(*poses[:, :2].T, color="#0072B2", lw=2)
    for pose in [*poses[::75], poses[-1]]:
        (shape,) = axis.fill(*outline(pose).T, fill=False, ec="black", lw=0.7)
    shape.set_label("the robot, every 1.5 s")
    axis.set(aspect="equal", xlabel="x in the map (m)", ylabel="y in the map (m)")
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    figure.savefig(file, dpi=100)


if __name__ == "__main__":
    # The commands must not reach a real robot on the network.
    os.environ.update(ROS_AUTOMATIC_DISCOVERY_RANGE="LOCALHOST", ROS_DOMAIN_ID="77")
    for name in ("ROS_STATIC_PEERS", "ROS_DISCOVERY_SERVER"):
        os.environ.pop(name, None)
    with tempfile.TemporaryDirectory() as folder:
        file = tuned_controller(folder)
        rclpy.init()
        goal, poses = drive(file)
        rclpy.shutdown()
    draw(poses, output := sys.argv[1] if len(sys.argv) > 1 else "follow_path.png")
    if not goal.outcome or goal.outcome.status != GoalStatus.STATUS_SUCCEEDED:
        raise SystemExit(f"The goal did not succeed: {goal.outcome}. See {output}.")
    miss = np.hypot(*(poses[-1, :2] - PLAN[-1, :2]))
    print(f"The goal succeeded, {miss:.2f} m from the path's end. See {output}.")
