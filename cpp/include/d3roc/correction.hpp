// Terms that are added to a model's dynamics, as `identify(learn=True)` finds them.
#pragma once

#include <cstdint>
#include <vector>

namespace d3roc {

/// With it a step is x' = f(x, v) + g(x, v) (d + w), where v = u + e. Each entry of e and of d is a
/// sum of terms in (x, u), and u is what the actuators make of the command.
///
/// An input is a position in (x, u), and a target a position in (e, d). The methods that change it
/// throw std::invalid_argument, naming the argument.
class Correction {
 public:
  /// Of s = (input - center) / width. Files keep these numbers.
  enum class Shape : std::uint8_t {
    kLinear,        ///< s
    kSignedSquare,  ///< s |s|
    kSign,          ///< s / sqrt(1 + s^2)
    kRamp,          ///< (s + sqrt(1 + s^2)) / 2
    kBump,          ///< 1 / (1 + s^2)^2
    kSine,          ///< sin s
  };
  struct Factor {
    int input;
    Shape shape;
    double center;
    double width;
  };
  /// The weight times the product of these among `factors()`.
  struct Term {
    int target;
    double weight;
    std::vector<int> factors;
  };
  /// Beyond either end, all terms fade to zero over the distance `fade`.
  struct Range {
    int input;
    double lower;
    double upper;
    double fade;
  };

  static constexpr int kMostFactors = 4;  ///< of a term

  void add_term(int target, double weight, const std::vector<Factor>& factors);
  /// One for each term.
  void set_weights(const std::vector<double>& weights);
  void add_range(const Range& range);
  /// One for each target, or none: what a step's variance gains where the terms have faded. That of
  /// a control goes to its offset, if that drifts, and the others go to w.
  void set_extra_variances(std::vector<double> variances);

  /// Terms share those that are alike.
  const std::vector<Factor>& factors() const { return factors_; }
  const std::vector<Term>& terms() const { return terms_; }
  const std::vector<Range>& ranges() const { return ranges_; }
  const std::vector<double>& extra_variances() const { return extra_variances_; }
  bool widens_noise() const { return !ranges_.empty() && !extra_variances_.empty(); }

 private:
  std::vector<Factor> factors_;
  std::vector<Term> terms_;
  std::vector<Range> ranges_;
  std::vector<double> extra_variances_;
};

}  // namespace d3roc
