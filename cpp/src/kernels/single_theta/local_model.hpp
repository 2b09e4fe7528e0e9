// Copies the workspace's expansion out, with the disturbance as further states.
#pragma once

#include "kernels/passes/passes.hpp"

namespace d3roc::D3ROC_ISA {

inline void write_local_model(Workspace<double>& w, Passes<double>& passes,
                              const LocalProblem<double>& local, detail::LocalModel& model) {
  const int n = w.n;
  const int a = n + w.k;
  const int c = w.layout.c;
  const int size = n + w.m;
  const Iterate<double>& path = *w.nominal;
  const NoisePath<double>& noise = path.noise;
  Series<double> value_weights(w.horizon, a * a);
  passes.adjoint(local, {true, true, &value_weights});
  const auto copy = [](const double* source, int count, std::vector<double>& target, int at) {
    for (int i = 0; i < count; ++i) target[at + i] = source[i];
  };
  model.cost = w.nominal->cost;
  for (int t = 0; t <= w.horizon; ++t) {
    copy(path.gradient[t], size, model.gradient, t * size);
    copy(w.hessian_at(path.model.hessian, t), size * size, model.hessian, t * size * size);
    if (t == w.horizon) break;
    copy(path.model.b[t], n * w.m, model.b, t * a * w.m);
    copy(path.slopes.of_map[t], size, model.noise_slope, t * size);
    w.noise.add_variance_slopes(noise, t, path.slopes.variance_price[t],
                                &model.noise_slope[t * size]);
    copy(value_weights[t], a * a, model.value_weight, t * a * a);
    for (int j = 0; j < c; ++j) {
      model.noise_mean[t * c + j] = w.noise.expected(noise, t, j);
      for (int k = 0; k < c; ++k)
        model.noise_root[(t * c + j) * c + k] = w.noise.root(noise, t, j, k);
    }

    View<double, kDynamic, kDynamic> coupling{w.scratch[0], n, w.k};
    w.noise.write_coupling(noise, t, coupling);
    for (int i = 0; i < a; ++i) {
      const int row = t * a + i;
      if (i < n) copy(path.model.a[t] + i * n, n, model.a, row * a);
      if (i >= n) model.a[row * a + i] = w.noise.rho()[i - n];
      for (int j = 0; i < n && j < w.k; ++j) model.a[row * a + n + j] = coupling(i, j);
      for (int j = 0; j < w.layout.shocks; ++j) {
        model.noise_factor[row * w.layout.shocks + j] = !w.noise.is_diagonal()
                                                            ? w.noise.shocks(noise, t)[j * a + i]
                                                        : i == j ? sqrt(noise.variance[t][j])
                                                                 : 0;
      }
    }
  }
}

}  // namespace d3roc::D3ROC_ISA
