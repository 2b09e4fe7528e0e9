// The terms of a problem: its costs and its constraints.
#pragma once

#include <cstdint>
#include <memory>
#include <vector>

#include "d3roc/function.hpp"
#include "d3roc/tape.hpp"

namespace d3roc {

/// A function h, and the use that a problem makes of each of its rows at each stage.
class Term {
 public:
  enum class Role : std::uint8_t {
    kPenalty,       ///< costs weight / 2 times the square of h, where h is positive
    kLeastSquares,  ///< costs weight / 2 times the square of h
    kBound,         ///< the hard constraint h <= 0
    kEquality,      ///< the hard constraint h = 0, for the nominal trajectory
  };

  static Term penalty(std::shared_ptr<const Function> h, double weight);
  static Term least_squares(std::shared_ptr<const Function> h, double weight);
  /// With a probability, from 0.5 up, it is a chance constraint at each stage. Without one it binds
  /// the nominal trajectory alone.
  static Term bound(std::shared_ptr<const Function> h, double probability = 0);
  static Term equality(std::shared_ptr<const Function> h);

  /// Throws std::invalid_argument if the weight or the probability does not suit the role.
  Term(std::shared_ptr<const Function> h, Role role, double weight, double probability);
  /// A copy whose parameters have other defaults.
  Term with_parameter_values(std::vector<double> values) const;

  const Function& function() const { return *function_; }
  const std::shared_ptr<const Function>& shared_function() const { return function_; }
  Role role() const { return role_; }
  bool is_constraint() const { return role_ >= Role::kBound; }
  double weight() const { return weight_; }
  double probability() const { return probability_; }
  const Parameters& parameters() const { return parameters_; }

 private:
  std::shared_ptr<const Function> function_;
  Role role_;
  double weight_;
  double probability_;
  Parameters parameters_;
};

/// The standard deviations by which a Gaussian must keep clear of a limit, so that every
/// distribution within `kl_bound` of it does so with this probability.
double chance_margin(double probability, double kl_bound);

// The solver has code of its own for the next three costs.

/// (e' Q e + v' R v) / 2 at each stage and e' Qf e / 2 at the end, for e = x - goal (angles
/// wrapped) and v = u - u_ref.
struct QuadraticCost {
  std::vector<double> q;           ///< (n, n), or (horizon, n, n)
  std::vector<double> r;           ///< (m, m), or (horizon, m, m)
  std::vector<double> qf;          ///< (n, n)
  std::vector<double> goal = {};   ///< (n), or empty for zero
  std::vector<double> u_ref = {};  ///< (m), or empty for zero

  /// Throws std::invalid_argument unless the sizes fit, Q and Qf are positive semi-definite and R
  /// is positive definite.
  void validate(int states, int controls) const;
};

/// A general cost. Each tape takes (x, u, reference) or (x, u, reference, u_reference); the
/// terminal ones ignore the controls. An expansion gives the gradient and the Hessian over (x, u).
/// Either pair may be empty. Angles and quaternions count by whichever of their forms is nearest
/// the reference, or, where a tape does not read that, costs least.
struct TapeCost {
  Tape stage;
  Tape stage_expansion;
  Tape terminal;
  Tape terminal_expansion;
  std::vector<double> goal;    ///< (n): the reference when a step gives none
  Parameters parameters = {};  ///< if there are any, they are the tapes' fifth input
};

/// v' W v / 2 at each stage, for v = u - the command before it.
struct ChangeCost {
  std::vector<double> weights;  ///< (m, m)
};

}  // namespace d3roc
