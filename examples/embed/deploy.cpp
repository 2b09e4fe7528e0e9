// Runs a controller that Python saved: a state a line in, a command a line out.
#include <cstdio>
#include <d3roc/d3roc.hpp>
#include <iostream>

int main(int count, char** arguments) {
  if (count != 2) return std::fputs("usage: deploy robot.controller < states\n", stderr), 2;
  d3roc::Controller controller = d3roc::load_controller(arguments[1]);
  std::vector<double> x(controller.problem().states());
  for (;;) {
    for (double& value : x) {
      if (!(std::cin >> value)) return 0;
    }
    const d3roc::Plan& plan = controller.step(x.data());
    if (!plan.ok) return 1;
    for (int j = 0; j < controller.problem().controls(); ++j) std::printf("%.17g ", plan.u[j]);
    std::puts("");
  }
}
