// Copies the workspace's expansion out, with the disturbance as further states.
#pragma once

#include "kernels/ddp/workspace.hpp"

namespace d3roc::D3ROC_ISA {

inline void write_local_model(Workspace<double>& w, detail::LocalModel& model) {
  const int n = w.n;
  const int a = n + w.k;
  const int c = w.layout.c;
  const int size = n + w.m;
  const NoisePath<double>& noise = w.nominal->noise;
  const auto copy = [](const double* source, int count, std::vector<double>& target, int at) {
    for (int i = 0; i < count; ++i) target[at + i] = source[i];
  };
  model.cost = w.nominal->cost;
  for (int t = 0; t <= w.horizon; ++t) {
    copy(w.cost_gradient()[t], size, model.gradient, t * size);
    copy(w.hessian_at(t), size * size, model.hessian, t * size * size);
    if (t == w.horizon) break;
    copy(w.b[t], n * w.m, model.b, t * a * w.m);
    for (int i = 0; i < size; ++i) {
      model.noise_slope[t * size + i] = w.slope[t][i] - w.cost_gradient()[t][i];
    }
    for (int j = 0; j < c; ++j) model.noise_mean[t * c + j] = w.noise.expected(noise, t, j);

    View<double, kDynamic, kDynamic> coupling{w.scratch[0], n, w.k};
    w.noise.write_coupling(noise, t, coupling);
    const double* tilted = w.tilted_gradient[t];
    for (int i = 0; i < a; ++i) {
      const int row = t * a + i;
      if (i < n) copy(w.a[t] + i * n, n, model.a, row * a);
      if (i >= n) model.a[row * a + i] = w.noise.rho()[i - n];
      for (int j = 0; i < n && j < w.k; ++j) model.a[row * a + n + j] = coupling(i, j);
      for (int j = 0; j < a; ++j) {
        model.value_weight[row * a + j] =
            w.tilted_hessian[t][i * a + j] + w.theta * tilted[i] * tilted[j];
      }
      for (int j = 0; j < c; ++j) {
        const double on_axis = i == j ? sqrt(noise.variance[t][j]) : 0;
        model.noise_factor[row * c + j] =
            w.noise.is_diagonal() ? on_axis : noise.factor[t][j * a + i];
      }
    }
  }
}

}  // namespace d3roc::D3ROC_ISA
