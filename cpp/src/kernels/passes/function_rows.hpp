// One term's function along a path: from the solver's z to the function's points, and back.
#pragma once

#include <cstring>

#include "boundary/function_buffers.hpp"
#include "boundary/layout.hpp"
#include "d3roc/term.hpp"
#include "kernels/simd/storage.hpp"

namespace d3roc::D3ROC_ISA {

/// Each lane of each stage is a point. An entry counts the stages in the order that they were put.
template <class T>
class FunctionRows {
 public:
  /// For paths of up to `horizon` steps.
  FunctionRows(const Term& term, const detail::Layout& layout, int horizon, int first_parameter)
      : term_(term),
        rows_(term.function().rows()),
        width_(static_cast<int>(term.function().inputs().size())),
        first_parameter_(first_parameter),
        row_length_(layout.parameters),
        is_terminal_(term.function().applies_only_at_end()),
        is_penalty_(term.role() == Term::Role::kPenalty),
        slots_(1, width_),
        vectors_(3, width_),
        buffers_(term.function(), (horizon + 1) * kWidth<T>, layout.parameters) {
    for (int j = 0; j < width_; ++j) {
      const int input = term.function().inputs()[j];
      slots_[0][j] = layout.acting_slot(input);
      applies_at_end_ = applies_at_end_ && (is_terminal_ || input < layout.states);
    }
  }

  const Term& term() const { return term_; }
  int rows() const { return rows_; }
  int width() const { return width_; }
  /// Where input j lies in z.
  int slot(int j) const { return slots_[0][j]; }

  /// It applies from the first of these stages to just before the second.
  int first_stage(int horizon) const { return is_terminal_ ? horizon : 0; }
  int end_stage(int horizon) const { return applies_at_end_ ? horizon + 1 : horizon; }
  bool is_terminal() const { return is_terminal_; }

  D3ROC_INLINE void put(int entry, int stage, const T* z) {
    if (entry < in_order_) in_order_ = entry;
    number(entry, stage);
    for (int j = 0; j < width_; ++j)
      std::memcpy(buffers_.inputs(j) + entry * kWidth<T>, &z[slot(j)], sizeof(T));
  }

  /// Puts every stage at which it applies, and returns how many that is.
  int put_path(const Series<T>& z, int horizon) {
    const int first = first_stage(horizon);
    const int count = end_stage(horizon) - first;
    for (int entry = is_terminal_ ? 0 : in_order_; entry < count; ++entry)
      number(entry, first + entry);
    in_order_ = count;
    const std::ptrdiff_t stride = z[1] - z[0];
    for (int j = 0; j < width_; ++j) {
      double* const inputs = buffers_.inputs(j);
      const T* const source = z[first] + slot(j);
      for (int entry = 0; entry < count; ++entry)
        std::memcpy(inputs + entry * kWidth<T>, source + entry * stride, sizeof(T));
    }
    return count;
  }

  /// `parameters` are the whole problem's, with a row for each stage.
  void evaluate(int entries, const double* parameters) {
    buffers_.evaluate(entries * kWidth<T>, parameters + first_parameter_, is_penalty_);
  }
  void linearize(int entries, const double* parameters) {
    buffers_.linearize(entries * kWidth<T>, parameters + first_parameter_);
  }
  /// At the first entry.
  void write_curvature(const double* parameters, const double* multipliers, double* hessian) {
    buffers_.write_curvature(parameters + first_parameter_, multipliers, hessian);
  }

  D3ROC_INLINE int stage(int entry) { return buffers_.stages()[entry * kWidth<T>]; }
  D3ROC_INLINE T value(int entry, int row) const { return read(buffers_.values(row), entry); }
  D3ROC_INLINE T slope(int entry, int row, int j) const {
    return read(buffers_.slopes(row, j), entry);
  }

  /// For one lane. slope_of(j) gives the row's gradient at stage t.
  template <class SlopeOf>
  bool is_head_on(const Series<T>& z, int t, int index, const double* parameters,
                  SlopeOf slope_of) {
    for (int j = 0; j < width_; ++j) {
      vectors_[0][j] = lane(z[0][slot(j)], index);
      vectors_[1][j] = lane(z[t][slot(j)], index);
      vectors_[2][j] = lane(slope_of(j), index);
    }
    return term_.function().is_head_on(t, parameters_at(t, parameters), vectors_[0], vectors_[1],
                                       vectors_[2]);
  }

  /// The function's own.
  const double* parameters_at(int t, const double* parameters) const {
    return parameters + t * row_length_ + first_parameter_;
  }

 private:
  D3ROC_INLINE void number(int entry, int stage) {
    int* const stages = buffers_.stages() + entry * kWidth<T>;
    for (int i = 0; i < kWidth<T>; ++i) stages[i] = stage;
  }

  D3ROC_INLINE static T read(const double* points, int entry) {
    T all;
    std::memcpy(static_cast<void*>(&all), points + entry * kWidth<T>, sizeof all);
    return all;
  }

  const Term& term_;
  int rows_;
  int width_;
  int first_parameter_;
  int row_length_;
  bool is_terminal_;
  bool is_penalty_;
  bool applies_at_end_ = true;
  int in_order_ = 0;  ///< how many entries still have the stages that `put_path` gave them
  Series<int> slots_;
  Series<double> vectors_;
  detail::FunctionBuffers buffers_;
};

}  // namespace d3roc::D3ROC_ISA
