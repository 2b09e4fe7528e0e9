// Runs a controller that Python saved: a line in, a command a line out. A line is a measurement,
// with "nan" for a sensor that has nothing new, or the state if the controller has no sensors.
#include <cstdio>
#include <d3roc/d3roc.hpp>

int main(int count, char** arguments) {
  if (count != 2) return std::fputs("usage: deploy robot.controller < lines\n", stderr), 2;
  d3roc::Controller controller = d3roc::load_controller(arguments[1]);
  const int sensors = controller.problem().sensors().size();
  std::vector<double> line(sensors > 0 ? sensors : controller.problem().states());
  d3roc::Observation observation;
  (sensors > 0 ? observation.measurement : observation.x) = line.data();
  for (;;) {
    for (double& value : line) {
      if (std::scanf("%lf", &value) != 1) return 0;
    }
    const d3roc::Plan& plan = controller.step_from(observation);
    if (!plan.ok) return 1;
    for (int j = 0; j < controller.problem().controls(); ++j) std::printf("%.17g ", plan.u[j]);
    std::puts("");
  }
}
