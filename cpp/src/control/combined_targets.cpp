#include "control/combined_targets.hpp"

namespace d3roc::detail {
namespace {

/// Exact where all that count agree. If none has a weight, those that are not zero count alike.
class WeightedMean {
 public:
  void add(double value, double weight) {
    if (weight > 0) weighted_.add(value, weight);
    if (value != 0) plain_.add(value, 1);
  }
  double value() const { return (weighted_.weight > 0 ? weighted_ : plain_).mean(); }

 private:
  struct Sum {
    void add(double value, double own) {
      agrees = agrees && (weight == 0 || value == last);
      last = value;
      total += own * value;
      weight += own;
    }
    double mean() const { return agrees ? last : total / weight; }

    double total = 0;
    double weight = 0;
    double last = 0;
    bool agrees = true;
  };

  Sum weighted_;
  Sum plain_;
};

double last_weight(const std::vector<double>& stages, std::size_t size, std::size_t i) {
  return stages[stages.size() - size * size + i * (size + 1)];
}

}  // namespace

std::vector<double> combined_goal(const Problem& problem) {
  const bool has_quadratic = !problem.quadratic_costs().empty();
  std::vector<double> goal(has_quadratic || !problem.tape_costs().empty() ? problem.states() : 0);
  for (std::size_t i = 0; i < goal.size(); ++i) {
    WeightedMean mean;
    for (const QuadraticCost& cost : problem.quadratic_costs())
      mean.add(cost.goal[i], last_weight(cost.q, goal.size(), i));
    for (const TapeCost& cost : problem.tape_costs()) mean.add(has_quadratic ? 0 : cost.goal[i], 0);
    goal[i] = mean.value();
  }
  return goal;
}

std::vector<double> combined_u_ref(const Problem& problem) {
  std::vector<double> u_ref(problem.controls());
  for (std::size_t j = 0; j < u_ref.size(); ++j) {
    WeightedMean mean;
    for (const QuadraticCost& cost : problem.quadratic_costs())
      mean.add(cost.u_ref[j], last_weight(cost.r, u_ref.size(), j));
    u_ref[j] = mean.value();
  }
  return u_ref;
}

}  // namespace d3roc::detail
