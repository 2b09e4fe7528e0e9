// The noise that best explains a transition. Logs and the running controller share it.
#pragma once

#include <vector>

#include "d3roc/model.hpp"

namespace d3roc::detail {

class Residual {
 public:
  explicit Residual(const Model& model);

  /// Where the caller writes f(x, u), and g(x, u) if the model has a noise map.
  double* predicted() { return predicted_.data(); }
  double* map() { return map_.empty() ? nullptr : map_.data(); }

  /// The least w that brings f + g w nearest to `next`. Valid until the next call.
  double* explain(const double* next);

 private:
  bool orthogonalize(int p, int q);

  const ModelShape& shape_;
  std::vector<double> predicted_;
  std::vector<double> map_;
  std::vector<double> error_;
  std::vector<double> rotation_;
  std::vector<double> noise_;
};

}  // namespace d3roc::detail
