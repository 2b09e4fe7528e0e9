// A saved controller, stepped and timed in C++. bench/fitted.py calls it.
#include <algorithm>
#include <chrono>
#include <d3roc/d3roc.hpp>

extern "C" {

d3roc::Controller* load(const char* path) {
  return new d3roc::Controller(d3roc::load_controller(path));
}

void reset(d3roc::Controller* controller, const double* guess) {
  controller->reset();
  controller->reset(guess);
}

/// Returns the seconds that it took.
double step(d3roc::Controller* controller, const double* measurement, double* command) {
  d3roc::Observation observation;
  observation.measurement = measurement;
  const auto start = std::chrono::steady_clock::now();
  const d3roc::Plan& plan = controller->step_from(observation);
  const std::chrono::duration<double> time = std::chrono::steady_clock::now() - start;
  std::copy_n(plan.u.data(), controller->problem().controls(), command);
  return time.count();
}
}
