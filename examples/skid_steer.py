"""A skid-steer robot in MuJoCo, and the ROS 2 bag that it would record.

Its driver delays and ramps commands, its odometry (wheels and a gyro) drifts, and a localiser
corrects map->odom after each 0.25 m or 0.2 rad. Poses are (x, y, yaw); commands are (v, yaw rate).
"""

import subprocess
import sys
from collections import deque
from pathlib import Path
from typing import Any

import mujoco
import numpy as np
from numpy.typing import ArrayLike

Array = np.ndarray

TICK, RADIUS, TRACK, LENGTH, WIDTH = 0.02, 0.1, 0.38, 0.5, 0.44
LOW, HIGH = np.array([-0.5, -1.5]), np.array([1.0, 1.5])
ACCELERATION = np.array([1.0, 3.0])
WHEELS = [(0.13, 0.19), (-0.13, 0.19), (0.13, -0.19), (-0.13, -0.19)]
XML = """<mujoco><option timestep=".005" integrator="implicitfast" cone="elliptic"/><worldbody>
<geom type="plane" size="50 50 1" friction=".01"/><body pos="0 0 .1"><freejoint/>
<geom type="box" size=".25 .15 .05" pos=".02 0 .03" mass="15" contype="0" conaffinity="0"/>{}</body>
</worldbody><actuator>{}</actuator></mujoco>""".format(
    "".join(f'<body pos="{x} {y} 0"><joint name="w{i}" axis="0 1 0" armature=".02"/>'
            f'<geom size="{RADIUS}" mass=".5"/></body>' for i, (x, y) in enumerate(WHEELS)),
    "".join(f'<velocity joint="w{i}" kv="6" forcerange="-6 6"/>' for i in range(4)))  # fmt: skip


def wrap(angle: float) -> float:
    return (angle + np.pi) % (2 * np.pi) - np.pi


def compose(a: Array, b: ArrayLike) -> Array:
    """The pose or rows of poses b, given in the frame a."""
    b, c, s = np.asarray(b, float), np.cos(a[2]), np.sin(a[2])
    return b @ np.array([[c, s, 0], [-s, c, 0], [0, 0, 1]]) + a


def inverse(a: Array) -> Array:
    return compose([0, 0, -a[2]], [-a[0], -a[1], 0])


class Robot:
    """`true`, `odom` and `located` are its poses. `fix` is the localiser's error."""

    def __init__(
        self,
        seed: int = 0,
        acceleration: ArrayLike = ACCELERATION,
        fix: ArrayLike = (0.02, 0.02, 0.01),
    ) -> None:
        self.model = mujoco.MjModel.from_xml_string(XML)
        self.model.geom_friction[2:, 0] = 0.8
        self.data, self.rng = mujoco.MjData(self.model), np.random.default_rng(seed)
        self.acceleration, self.fix = np.array(acceleration), fix
        self.time, self.integral = 0.0, 0.0
        self.queue, self.ramp, self.twist = deque([np.zeros(2)] * 2), np.zeros(2), np.zeros(2)
        self.odom, self.fixed_at, self.map_odom = np.zeros((3, 3))

    @property
    def true(self) -> Array:
        x, y, _, w, i, j, k = self.data.qpos[:7]
        return np.array([x, y, np.arctan2(2 * (w * k + i * j), 1 - 2 * (j * j + k * k))])

    @property
    def located(self) -> Array:
        return compose(self.map_odom, self.odom)

    def run(self, command: Any, seconds: float = TICK) -> None:
        for _ in range(round(seconds / TICK)):
            self._drive(command)
            angles, yaw = self.data.qpos[7:].copy(), self.true[2]
            mujoco.mj_step(self.model, self.data, 4)
            self.time += TICK
            self._sense(angles, yaw)

    def _drive(self, command: Any) -> None:
        self.queue.append(np.array(command, float))
        most = self.acceleration * TICK
        self.ramp += np.clip(self.queue.popleft() - self.ramp, -most, most)
        spin = (self.ramp[0] + self.ramp[1] * 0.75 * TRACK * np.array([-1, -1, 1, 1])) / RADIUS
        self.integral = np.clip(self.integral + 10 * TICK * (spin - self.data.qvel[6:]), -1, 1)
        self.data.ctrl = spin + self.integral

    def _sense(self, angles: Array, yaw: float) -> None:
        counts = np.round(self.data.qpos[7:] * 650) - np.round(angles * 650)
        gyro = 1.02 * wrap(self.true[2] - yaw) / TICK + self.rng.normal(0.001, 0.005)
        self.twist = v, w = np.array([1.01 * counts.mean() / 650 * RADIUS / TICK, gyro])
        self.odom = compose(self.odom, TICK * np.array([v, v * w * TICK / 2, w]))
        if (np.abs(compose(inverse(self.fixed_at), self.odom)) > [0.25, 0.25, 0.2]).any():
            self.fixed_at = self.odom
            self.map_odom = compose(self.rng.normal(self.true, self.fix), inverse(self.odom))


class Messages:
    """Makes the robot's messages for a bag."""

    def __init__(self, store: Any) -> None:
        self.kinds = {name.split("/")[-1]: kind for name, kind in store.types.items()}

    def __call__(self, kind: str, *fields: Any) -> Any:
        return self.kinds[kind](*fields)

    def header(self, frame: str, time: float) -> Any:
        return self("Header", self("Time", 1_700_000_000 + int(time), int(time % 1 * 1e9)), frame)

    def vector(self, x: float = 0.0, y: float = 0.0, z: float = 0.0) -> Any:
        return self("Vector3", x, y, z)

    def turn(self, pose: Any) -> Any:
        return self("Quaternion", 0.0, 0.0, np.sin(pose[2] / 2), np.cos(pose[2] / 2))

    def pose(self, pose: Any) -> Any:
        plain = self("Pose", self("Point", *pose[:2], 0.0), self.turn(pose))
        return self("PoseWithCovariance", plain, np.zeros(36))

    def twist(self, command: Any) -> Any:
        return self("Twist", self.vector(command[0]), self.vector(z=command[1]))

    def link(self, header: Any, child: str, pose: Any) -> Any:
        transform = self("Transform", self.vector(*pose[:2]), self.turn(pose))
        return self("TFMessage", [self("TransformStamped", header, child, transform)])


def record(folder: str | Path, seconds: float = 180, seed: int = 0, **options: Any) -> None:
    """As if by a joystick. /odom and /tf come at 50 Hz, /cmd_vel at 25, /amcl_pose on a fix."""
    from rosbags.rosbag2 import Writer
    from rosbags.typesys import Stores, get_typestore

    store, robot = get_typestore(Stores.ROS2_JAZZY), Robot(seed, **options)
    make, rng = Messages(store), np.random.default_rng(seed)
    topics, stick, aim, fixed = {}, np.zeros(2), np.zeros(2), None
    with Writer(folder, version=8) as bag:

        def write(topic: str, message: Any) -> None:
            if topic not in topics:
                topics[topic] = bag.add_connection(topic, message.__msgtype__, typestore=store)
            arrival = 1_700_000_000 * 10**9 + int(1e9 * (robot.time + rng.uniform(0.001, 0.004)))
            bag.write(topics[topic], arrival, store.serialize_cdr(message, message.__msgtype__))

        for k in range(round(seconds / TICK)):
            if k > 100 and rng.random() < TICK / 1.5:
                aim = rng.uniform(LOW, HIGH) * (rng.random(2) > [0.2, 0.35])
            if k % 2 == 0:
                stick += 0.25 * (aim - stick)
                write("/cmd_vel", make.twist(stick))
            header = make.header("odom", robot.time)
            moving = make("TwistWithCovariance", make.twist(robot.twist), np.zeros(36))
            write("/odom", make("Odometry", header, "base_link", make.pose(robot.odom), moving))
            write("/tf", make.link(header, "base_link", robot.odom))
            if k % 5 == 0:  # a localiser dates its transform ahead
                write("/tf", make.link(make.header("map", robot.time + 1), "odom", robot.map_odom))
            if fixed is not (fixed := robot.fixed_at):
                found = make.header("map", robot.time), make.pose(robot.located)
                write("/amcl_pose", make("PoseWithCovarianceStamped", *found))
            robot.run(stick)


TUNE = """--model unicycle --Q 10,10,1 --R 1,1 --horizon 25 --u-min -0.5,-1.5 --u-max 1,1.5
--control /cmd_vel/linear/x,/cmd_vel/angular/z --measurement
/odom/pose/pose/position/x,/odom/pose/pose/position/y,/odom/pose/pose/orientation/yaw"""


def tuned_controller(folder: str | Path, seed: int = 0, **options: Any) -> Path:
    """Records a bag in the folder, runs `d3roc tune` on it, and returns the controller's file."""
    bag, file = Path(folder, f"bag{seed}"), Path(folder, f"robot{seed}.controller")
    record(bag, seed=seed, **options)
    command = [sys.executable, "-m", "d3roc", "tune", bag, *TUNE.split(), "--controller", file]
    subprocess.run([*command, "--workers", "1"], cwd=folder, check=True, stdout=subprocess.DEVNULL)
    return file
