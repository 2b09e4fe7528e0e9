// The steady state that is nearest to a reference, and the command that holds it: the target
// calculation of offset-free MPC.
#pragma once

#include <vector>

#include "boundary/request.hpp"
#include "kernels/noise/noise_terms.hpp"
#include "model/linear_system.hpp"

namespace d3roc::detail {

/// The quadratic costs of the last stage as one. Their targets are averaged by their weights.
struct StageWeights {
  explicit StageWeights(const Problem& problem);

  std::vector<double> q;
  std::vector<double> r;
  std::vector<double> goal;
  std::vector<double> u_ref;
};

/// Newton's method on the conditions of the least weighted distance. States without a weight take
/// whatever values that needs. A reference that moves steadily is held in that motion.
class SteadyState {
 public:
  SteadyState(const Problem& problem, const Layout& layout);

  const StageWeights& weights() const { return weights_; }
  /// Takes what the plant is known to be now, and a reference of this many stages. It is borrowed.
  void assume(const Task& task, int horizon);
  /// For the reference at this stage. Returns false if no steady state was found, and then leaves
  /// the reference with the nominal command.
  bool find(int stage);

  // Of the last `find`.
  const std::vector<double>& reference() const { return reference_; }
  /// (n): how far the state moves in a step.
  const std::vector<double>& motion() const { return motion_; }
  /// The share by which that motion changes in a step.
  double unsteadiness() const { return unsteadiness_; }
  /// z, as Layout has it, and the solver's Jacobians there.
  const std::vector<double>& point() const { return z_; }
  const std::vector<double>& a() const { return a_; }
  const std::vector<double>& b() const { return b_; }

 private:
  bool read_reference(int stage);
  void write_start();
  bool solve();
  double evaluate(const std::vector<double>& unknowns);
  void linearize();
  void find_step();
  double slope(int row, int unknown) const;

  const Problem& problem_;
  const Layout& layout_;
  int n_;     ///< of the model
  int size_;  ///< of the unknowns: its state, and then the command
  StageWeights weights_;
  std::vector<double> distance_;  ///< (n, n): the weights of the distance
  std::vector<double> scales_;    ///< a positive weight for each unknown
  baseline::Dynamics<double> dynamics_;
  baseline::NoiseTerms<double> noise_;
  baseline::NoisePath<double> path_;
  Conditions conditions_;
  const Task* task_ = nullptr;
  int horizon_ = 0;
  const double* parameters_ = nullptr;
  bool is_known_ = false;  ///< the results are for `reference_`, `motion_` and `parameters_`
  bool is_found_ = false;
  double unsteadiness_ = 0;

  std::vector<double> reference_;
  std::vector<double> motion_;
  std::vector<double> rows_;  ///< three of the reference
  std::vector<double> unknowns_;
  std::vector<double> trial_;
  std::vector<double> step_;
  std::vector<double> errors_;
  std::vector<bool> is_ignored_;    ///< a state that may move as it likes
  std::vector<bool> is_saturated_;  ///< an unknown
  std::vector<double> z_;
  std::vector<double> a_;
  std::vector<double> b_;
  std::vector<double> map_slope_;
  LinearSystem system_;
};

}  // namespace d3roc::detail
