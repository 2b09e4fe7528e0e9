#include "control/online_margin.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

#include "d3roc/term.hpp"

namespace d3roc::detail {
namespace {

// A miss widens the margin by about this share. A filter's errors last, so its misses come in runs,
// on which the whole rate would overshoot and set the margin swinging.
constexpr double kRate = 0.15;
constexpr double kRateOfEstimates = kRate / 2;
// It aims this far below the risk, or at half of that, to pay for the misses that it takes to find
// the margin. With a filter it takes more of them, and aims at the half.
constexpr double kReserve = 0.01;
constexpr double kShareRate = 0.3;
// In standard deviations. A margin of zero could not grow.
constexpr double kNarrowest = 0.25;
constexpr double kWidest = 100;
// At a small risk, one storm would keep the margin wide for thousands of steps. So after `kCalm`
// calm steps it returns with this time constant, and borrows misses from later steps to do so.
constexpr int kCalm = 50;
constexpr double kReturnSteps = 200;
constexpr double kMostBorrowed = 5;
constexpr double kRepaidShare = 0.25;

}  // namespace

OnlineMargin OnlineMargin::for_probability(double probability) {
  const double gaussian = std::max(chance_margin(probability, 0), kNarrowest);
  return {1 - probability, gaussian, gaussian};
}

// The margin's logarithm is counted in misses.
void OnlineMargin::update(const PredictionOutcome& outcome) {
  calm_steps = outcome.error > least || outcome.miss > 0.5 ? 0 : std::min(calm_steps + 1, kCalm);
  shortfall_share += kShareRate * (outcome.shortfall - outcome.miss * shortfall_share);
  const double rate = outcome.is_estimate ? kRateOfEstimates : kRate;
  const double aim = outcome.is_estimate ? risk / 2 : std::max(risk - kReserve, risk / 2);
  const double height = value > least ? std::log(value / least) / rate : 0;
  const double change = std::max(outcome.miss - aim, -height);
  const double wanted = calm_steps < kCalm ? 0 : height / kReturnSteps + change;
  const double loan = std::max(std::min(wanted, kMostBorrowed - borrowed), 0.0);
  // Heavy tails look calm most of the time, and would borrow again all that is repaid. So of the
  // risk that neither the miss nor the margin takes, only a share repays the loan.
  const double spare = risk - outcome.miss + change;
  const double owed = std::max(borrowed + loan - kRepaidShare * spare, 0.0);
  most_misses += risk + (change - loan) + (owed - std::exchange(borrowed, owed));
  const double next = height + change - loan;
  value = next > 0 ? std::min(least * std::exp(rate * next), kWidest) : least;
}

}  // namespace d3roc::detail
