#include "control/chance_monitor.hpp"

#include <algorithm>
#include <cmath>
#include <limits>

namespace d3roc::detail {
namespace {

constexpr double kNaN = std::numeric_limits<double>::quiet_NaN();

// `adapt` takes twenty steps to follow a sudden change. Pooled over the components, the last
// sixteen innovations show it sooner.
constexpr double kRecentInnovations = 16;
constexpr double kFastestRate = 0.25;
// Of their variance. Up to this, it is mostly chance.
constexpr double kByChance = 1.0;

// The alarm is Page's CUSUM test for misses at these odds times the allowed ones.
constexpr double kExcessOdds = 4;
constexpr double kEnoughEvidence = 12;

// Of a Gaussian being positive. For a number that is exact, zero or one.
double probability_above(double mean, double deviation) {
  constexpr double kCertain = 8;
  if (!(std::abs(mean) < kCertain * deviation)) return mean > 0 ? 1 : 0;
  return 0.5 * std::erfc(-mean / (deviation * std::sqrt(2.0)));
}

// A wider margin cannot help a robot that started far inside an obstacle, or whose margin fits
// nowhere.
bool margin_could_prevent(double excess, const ConstraintPrediction& said) {
  return said.meets_margin || (said.meets_last_margin && excess <= said.widest_margin);
}

}  // namespace

ChanceMonitor::ChanceMonitor(const Problem& problem, const Layout& layout, bool is_online)
    : problem_(problem),
      is_online_(is_online),
      margins_(problem.constraint_terms().size()),
      is_given_(margins_.size()) {
  std::vector<WatchedConstraint>& watched = memory_.watched;
  for (int i = 0; i < static_cast<int>(margins_.size()); ++i) {
    const double probability = problem.step_probability(i);
    if (probability == 0) continue;
    // Mostly they are all alike, and each takes a search.
    const bool is_as_before = !watched.empty() && watched.back().margin.risk == 1 - probability;
    watched.push_back(
        {i,
         is_as_before ? watched.back().margin : OnlineMargin::for_probability(probability),
         {std::min(layout.n, problem.horizon()), layout.states}});
  }
  memory_.faults.resize(problem.sensors().size());
}

const double* ChanceMonitor::margins_for(const Estimate& estimate, const double* given) {
  if (!is_online_) return given;
  recent_variance_ = memory_.recent_variance;
  if (const auto [squares, count] = estimate.innovations; count > 0) {
    const double rate = std::min(count / kRecentInnovations, kFastestRate);
    recent_variance_ += rate * (squares / count - recent_variance_);
  }
  const double surge = std::sqrt(std::max(recent_variance_ / kByChance, 1.0));
  for (std::size_t i = 0; i < margins_.size(); ++i) {
    margins_[i] = given ? given[i] : kNaN;
    is_given_[i] = std::isnan(margins_[i]) ? 0 : 1;
  }
  for (const WatchedConstraint& own : memory_.watched) {
    if (is_given_[own.index] == 0) margins_[own.index] = surge * own.margin.value;
  }
  return margins_.data();
}

void ChanceMonitor::commit(const Solution& plan) {
  if (memory_.watched.empty()) return;
  memory_.has_stepped = true;
  memory_.recent_variance = recent_variance_;
  const bool is_in_doubt = sensors_are_in_doubt(plan);
  if (is_in_doubt) drop_predictions();
  for (WatchedConstraint& own : memory_.watched) {
    judge(own, plan);
    const ConstraintPrediction& said = plan.predictions[own.index];
    if (said.stage == 0 || is_in_doubt || is_given_[own.index] != 0) continue;
    own.pending.add(said, plan.margins[own.index],
                    &plan.slopes[std::size_t{1} * own.index * problem_.states()], plan.x.data(),
                    problem_.horizon());
  }
}

// The estimate's moves then say nothing of the robot's. Once a sensor is left out for good, the
// filter's covariance allows for that.
bool ChanceMonitor::sensors_are_in_doubt(const Plan& plan) {
  bool is_in_doubt = plan.belief.is_guess;
  for (std::size_t i = 0; i < memory_.faults.size(); ++i) {
    const FaultKind kind = plan.faults.of_sensor(static_cast<int>(i));
    is_in_doubt = is_in_doubt || kind != memory_.faults[i] || kind == FaultKind::kOutlier ||
                  kind == FaultKind::kJump;
    memory_.faults[i] = kind;
  }
  return is_in_doubt;
}

void ChanceMonitor::judge(WatchedConstraint& own, const Solution& plan) {
  const ConstraintPrediction& now = plan.predictions[own.index];
  const double breach = probability_above(now.excess, now.excess_deviation);
  const auto due = own.pending.advance(plan.elapsed, problem_.model().shape(), plan.x.data());
  double covered = 0;
  if (due) {
    const ConstraintPrediction& said = due->said;
    const double beyond = due->error - due->margin * said.deviation - said.tolerance;
    const double miss = std::max(probability_above(beyond, now.excess_deviation),
                                 margin_could_prevent(now.excess, said) ? breach : 0);
    if (is_online_) {
      own.margin.update({miss, due->error / said.deviation});
      covered = miss;
    } else {
      weigh_evidence(own, miss, said.stage);
    }
  }
  memory_.other_breaches += std::max(breach - covered, 0.0);
}

// Predictions of several steps overlap, so their misses come in clusters, and each says less.
void ChanceMonitor::weigh_evidence(WatchedConstraint& own, double miss, int stage) {
  if (miss == 0 && own.evidence == 0) return;
  const double ratio =
      miss * std::log(kExcessOdds) - std::log1p((kExcessOdds - 1) * own.margin.risk);
  own.evidence = std::max(own.evidence + ratio / std::sqrt(stage), 0.0);
  if (own.evidence > kEnoughEvidence && memory_.narrow < 0) memory_.narrow = own.index;
}

double ChanceMonitor::breach_bound() const {
  if (memory_.watched.empty() && !memory_.has_stepped) return kNaN;
  // Nothing is known yet of where the last command leads.
  double bound = memory_.other_breaches + (memory_.has_stepped ? 1 : 0);
  for (const WatchedConstraint& own : memory_.watched) bound += own.margin.most_misses;
  return bound;
}

void ChanceMonitor::reset() {
  for (WatchedConstraint& own : memory_.watched) {
    own.margin = {own.margin.risk, own.margin.least, own.margin.least};
    own.evidence = 0;
  }
  drop_predictions();
  memory_.other_breaches = 0;
  memory_.has_stepped = false;
  memory_.recent_variance = 1;
  memory_.narrow = -1;
  std::fill(memory_.faults.begin(), memory_.faults.end(), FaultKind::kNone);
}

void ChanceMonitor::drop_predictions() {
  for (WatchedConstraint& own : memory_.watched) own.pending.clear();
}

void ChanceMonitor::take_over_from(const ChanceMonitor& other) {
  const ChanceMemory& known = other.memory_;
  memory_.other_breaches = known.other_breaches;
  memory_.has_stepped = known.has_stepped;
  memory_.recent_variance = known.recent_variance;
  if (memory_.faults.size() == known.faults.size()) memory_.faults = known.faults;
  for (std::size_t i = 0; i < known.watched.size(); ++i) {
    const WatchedConstraint& old = known.watched[i];
    if (i >= memory_.watched.size() || is_online_ != other.is_online_ ||
        memory_.watched[i].margin.risk != old.margin.risk) {
      memory_.other_breaches += old.margin.most_misses;
      continue;
    }
    WatchedConstraint& own = memory_.watched[i];
    own.margin = old.margin;
    own.evidence = old.evidence;
    own.pending.take_over_from(old.pending);
    if (known.narrow == old.index) memory_.narrow = own.index;
  }
}

}  // namespace d3roc::detail
