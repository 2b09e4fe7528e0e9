// What the passes over the horizon read and write, allocated once.
#pragma once

#include "kernels/passes/formulation.hpp"

namespace d3roc::D3ROC_ISA {

/// The line search's: a trial takes u = nominal u + length * direction + K (x - nominal x).
template <class T>
struct Step {
  Policy<T>* policy;    ///< has K, and the feed-forward term k that `direction` is made from
  Series<T> direction;  ///< (horizon, m)
};

/// Multiple shooting's.
template <class T>
struct Gaps {
  Series<T> values;       ///< where x0 or the dynamics put each state, minus where it is
  bool are_open = false;  ///< the nominal trajectory is no rollout
};

template <class T>
struct Workspace : Formulation<T> {
  explicit Workspace(const detail::Setup& setup)
      : Formulation<T>(setup),
        iterates{this->make_iterate(), this->make_iterate()},
        step{&nominal->policy, Series<T>(this->horizon, this->m)},
        gaps{Series<T>(kIsPack<T> ? 0 : this->horizon + 1, this->n)},
        scratch(
            1, scratch_size(this->n + this->m + this->k + this->layout.sensors + this->layout.c)) {}

  /// Takes what a solve is for.
  void assume(const detail::Task& task) {
    if (this->take(task)) {
      const int stages = this->noise.varies() ? this->problem.horizon() : 1;
      for (Iterate<T>& path : iterates) this->noise.evaluate(path.z[0], path.noise, 0, stages);
    }
    // A constant Hessian is written only once, but the task's terminal cost may have changed.
    for (int i = 0; i < 2 && task.terminal && !this->cost.hessian_depends_on_trajectory(); ++i) {
      this->cost.expand(this->cost_point(iterates[i], this->horizon),
                        iterates[i].gradient[this->horizon], iterates[i].model.hessian.terminal[0]);
    }
    avoids_kinks = is_analyzed = gaps.are_open = false;
  }

  /// Whether a backward pass leaves the step to the constraints' program.
  bool finds_gains_alone() const { return this->is_constrained && !gaps.are_open; }

  void accept_trial() { std::swap(nominal, trial); }

  Iterate<T> iterates[2];
  Iterate<T>* nominal = &iterates[0];
  Iterate<T>* trial = &iterates[1];
  Step<T> step;
  Gaps<T> gaps;
  /// Derivatives are taken a hair's breadth beside the trajectory, since on it some were not
  /// finite.
  bool avoids_kinks = false;
  /// An adjoint pass follows, even at theta = 0.
  bool is_analyzed = false;
  Series<T> scratch;

 private:
  static int scratch_size(int width) { return 12 * padded(width) * (width + 4); }
};

}  // namespace d3roc::D3ROC_ISA
