// A cost term that is given as tapes.
#pragma once

#include "boundary/layout.hpp"
#include "d3roc/term.hpp"
#include "kernels/model/geometry.hpp"
#include "kernels/model/interpreter.hpp"
#include "kernels/simd/convexify.hpp"

namespace d3roc::D3ROC_ISA {

template <class T>
struct CostPoint {
  const T* z;
  const double* reference;    ///< this stage's, or null
  const double* u_reference;  ///< likewise
  const double* parameters;   ///< this stage's, of the whole problem
  int stage;
  bool terminal;
};

/// One of a term's two functions, for the stages or for the end.
///
/// A tape knows nothing of angles and quaternions. Where it reads their reference, it is given the
/// form of that which is nearest the state. Where it does not, its target is hidden in its
/// constants, so it is given the form of the state that costs least.
template <class T>
class TapedCost {
 public:
  TapedCost(const ModelShape& shape, const detail::Layout& layout, const TapeCost& term,
            bool is_terminal, int first_parameter)
      : shape_(shape),
        layout_(layout),
        value_(is_terminal ? term.terminal : term.stage),
        expansion_(is_terminal ? term.terminal_expansion : term.stage_expansion),
        goal_(term.goal.data()),
        first_parameter_(first_parameter),
        parameter_count_(term.parameters.size()),
        n_(shape.states),
        size_(shape.states + shape.controls),
        vectors_(5, size_),
        matrices_(3, size_ * size_),
        parameters_(1, parameter_count_),
        registers_(1, value_.registers() + expansion_.registers()),
        has_hidden_target_(1, n_) {
    for (int i = 0; i < n_; ++i)
      has_hidden_target_[0][i] = value_.reads(0, i) && !value_.reads(2, i);
    for (const Quaternion& quaternion : shape.quaternions) {
      bool is_read = false;
      for (const int i : quaternion) is_read = is_read || value_.reads(0, i);
      for (const int i : quaternion) is_read = is_read && !value_.reads(2, i);
      has_hidden_target_[0][quaternion[0]] = is_read;
    }
  }

  T value(const CostPoint<T>& point) { return load(point, true); }

  /// Adds the gradient and the convex part of the Hessian. Returns whether there was another part.
  bool expand(const CostPoint<T>& point, T* gradient, T* hessian) {
    load(point, false);
    T* const outputs[] = {vectors_[3], matrices_[0]};
    run(expansion_, outputs);
    const bool is_concave = convexify(outputs[1], size_, matrices_[1]);
    const T* sign = signs();
    for (int i = 0; i < size_; ++i) {
      const int row = layout_.command_slot(i);
      gradient[row] += sign[i] * outputs[0][i];
      for (int j = 0; j < size_; ++j) {
        hessian[row * (layout_.n + layout_.m) + layout_.command_slot(j)] +=
            sign[i] * sign[j] * outputs[1][i * size_ + j];
      }
    }
    return is_concave;
  }

 private:
  T* z() { return vectors_[0]; }
  T* references() { return vectors_[1]; }
  /// The derivative of `z()` by the caller's z.
  T* signs() { return vectors_[2]; }

  void run(const Tape& tape, T* const* outputs) {
    const T* inputs[] = {z(), z() + n_, references(), references() + n_, parameters_[0]};
    run_tape(tape, inputs, outputs, registers_[0]);
  }

  T evaluate() {
    T* const output = vectors_[4];
    run(value_, &output);
    return *output;
  }

  /// Fills the tapes' inputs. Returns the value, if that is wanted.
  T load(const CostPoint<T>& point, bool wants_value) {
    const double* goal = point.reference ? point.reference : goal_;
    for (int i = 0; i < size_; ++i) {
      z()[i] = point.z[layout_.command_slot(i)];
      signs()[i] = 1.0;
      references()[i] = i < n_ ? goal[i] : point.u_reference ? point.u_reference[i - n_] : 0.0;
    }
    for (int i = 0; i < parameter_count_; ++i)
      parameters_[0][i] = point.parameters[first_parameter_ + i];
    move_near(shape_, z(), references());

    bool is_known = false;
    T least = 0.0;
    // Runs `change`, and returns the lanes in which that clearly lowered the value.
    const auto lowers = [&](auto change) {
      if (!is_known) least = evaluate();
      is_known = true;
      change();
      const T other = evaluate();
      const MaskOf<T> is_lower = other < least - 1e-12 * abs(least);
      least = select(is_lower, other, least);
      return is_lower;
    };
    for (const int i : shape_.angles) {
      if (!has_hidden_target_[0][i]) continue;
      constexpr double kTurn = 6.283185307179586;
      const T wrapped = wrap_angle(z()[i]);
      for (const T& form : {wrapped, wrapped + select(wrapped < T(0.0), T(kTurn), T(-kTurn))}) {
        const T kept = z()[i];
        if (any(form != kept)) z()[i] = select(lowers([&] { z()[i] = form; }), form, kept);
      }
    }
    for (const Quaternion& quaternion : shape_.quaternions) {
      if (!has_hidden_target_[0][quaternion[0]]) continue;
      const MaskOf<T> flips = lowers([&] {
        for (const int i : quaternion) z()[i] = -z()[i];
      });
      for (const int i : quaternion) {
        signs()[i] = select(flips, T(-1.0), T(1.0));
        z()[i] = signs()[i] * point.z[i];
      }
    }
    return wants_value && !is_known ? evaluate() : least;
  }

  const ModelShape& shape_;
  const detail::Layout& layout_;
  const Tape& value_;
  const Tape& expansion_;
  const double* goal_;
  int first_parameter_;
  int parameter_count_;
  int n_;
  int size_;
  Series<T> vectors_;
  Series<T> matrices_;
  Series<T> parameters_;
  Series<T> registers_;
  Series<bool> has_hidden_target_;
};

}  // namespace d3roc::D3ROC_ISA
