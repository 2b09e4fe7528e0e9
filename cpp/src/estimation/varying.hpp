// The parameters that a filter estimates, between s and the functions that read them.
#pragma once

#include <algorithm>
#include <cmath>
#include <vector>

#include "boundary/layout.hpp"

namespace d3roc::detail {

/// Its position among the problem's parameters, of which the model's come first.
inline int place_of(const Loop& loop, const Varying& parameter) {
  const auto& names = loop.parameters.names;
  return static_cast<int>(std::find(names.begin(), names.end(), parameter.name) - names.begin());
}

class VaryingParameters {
 public:
  VaryingParameters(const Loop& loop, const Layout& layout, int most_outputs)
      : varying_(loop.system.varying()),
        first_(layout.first_varying()),
        row_(loop.parameters.values),
        nominal_(row_),
        probes_(std::size_t{2} * most_outputs) {
    for (const Varying& each : varying_) places_.push_back(place_of(loop, each));
  }

  /// The given row, with the estimates in s. Valid until the next call.
  const double* row(const double* given, const double* s) {
    if (varying_.empty()) return given;
    std::copy_n(given, row_.size(), row_.data());
    for (int i = 0; i < size(); ++i) row_[places_[i]] = s[first_ + i];
    return row_.data();
  }

  void start(double* s) const {
    for (int i = 0; i < size(); ++i) s[first_ + i] = nominal_[places_[i]];
  }

  void keep_within_limits(double* s) const {
    for (int i = 0; i < size(); ++i)
      s[first_ + i] = std::clamp(s[first_ + i], varying_[i].lower, varying_[i].upper);
  }

  /// By central differences, since a model's tapes have no derivatives by its parameters.
  /// function(values) reads the last `row`. store(position in s, output, slope).
  template <class Function, class Store>
  void differentiate(int outputs, Function function, Store store) {
    for (int i = 0; i < size(); ++i) {
      const Varying& own = varying_[i];
      double& value = row_[places_[i]];
      const double center = value;
      const double step = 1e-5 * (std::abs(center) + own.error + own.drift);
      const double above = value = std::min(center + step, own.upper);
      function(probes_.data());
      const double below = value = std::max(center - step, own.lower);
      function(&probes_[probes_.size() / 2]);
      value = center;
      for (int j = 0; j < outputs; ++j) {
        const double change = probes_[j] - probes_[probes_.size() / 2 + j];
        store(first_ + i, j, above > below ? change / (above - below) : 0);
      }
    }
  }

 private:
  int size() const { return static_cast<int>(places_.size()); }

  const std::vector<Varying>& varying_;
  int first_;
  std::vector<int> places_;
  std::vector<double> row_;
  std::vector<double> nominal_;
  std::vector<double> probes_;
};

}  // namespace d3roc::detail
