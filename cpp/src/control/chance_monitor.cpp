#include "control/chance_monitor.hpp"

#include <algorithm>
#include <cmath>
#include <numeric>

#include "model/geometry.hpp"
#include "support/numbers.hpp"

namespace d3roc::detail {
namespace {

// `adapt` takes twenty steps to follow a sudden change. Pooled over the components, the last
// sixteen innovations show it sooner.
constexpr double kRecentInnovations = 16;
constexpr double kFastestRate = 0.25;
// Up to this size, it is mostly chance.
constexpr double kByChance = 1.07;

// The alarm is Page's CUSUM test for misses at these odds times the allowed ones.
constexpr double kExcessOdds = 4;
constexpr double kEvidenceOfMisses = 12;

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

void Corrections::add(double correction) {
  constexpr double kSmoothing = 0.15;
  constexpr double kRate = 0.02;
  if (!std::isfinite(correction)) return;
  smoothed += kSmoothing * (correction - smoothed);
  square += kRate * (correction * correction - square);
  slow_square += kRate * ((2 / kSmoothing - 1) * smoothed * smoothed - slow_square);
  weight += kRate * (1 - weight);
}

// Both squares have the same mean if the corrections are white.
double Corrections::error_scale() const {
  constexpr double kRatioByChance = 1.3;
  if (!(slow_square > kRatioByChance * square)) return 1;
  return std::sqrt(1 + weight * (slow_square / (kRatioByChance * square) - 1));
}

ChanceMonitor::ChanceMonitor(const Problem& problem, const Layout& layout, bool is_online)
    : problem_(problem),
      is_online_(is_online),
      is_given_(problem.constraint_terms().size()),
      correction_(layout.states) {
  std::vector<WatchedConstraint>& watched = memory_.watched;
  for (int i = 0; i < static_cast<int>(is_given_.size()); ++i) {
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

void ChanceMonitor::set_margins(const InnovationSize& innovations, const double* given,
                                Optimizer& optimizer) {
  recent_size_ = memory_.recent_size;
  if (innovations.count > 0) {
    const double rate = std::min(innovations.count / kRecentInnovations, kFastestRate);
    recent_size_ += rate * (innovations.scale() - recent_size_);
  }
  const double surge = std::max(recent_size_ / kByChance, 1.0);
  for (const WatchedConstraint& own : memory_.watched) {
    is_given_[own.index] = given && !std::isnan(given[own.index]) ? 1 : 0;
    if (is_given_[own.index] != 0) continue;
    const double quantile = surge * own.corrections.error_scale() * own.margin.value;
    optimizer.use_margin(
        own.index,
        {quantile, (1 - own.margin.shortfall_share) * (quantile - own.margin.least), own.stage});
  }
}

void ChanceMonitor::commit(const Solution& plan, const double* expected) {
  if (memory_.watched.empty()) return;
  memory_.has_stepped = true;
  memory_.recent_size = recent_size_;
  const bool is_in_doubt = sensors_are_in_doubt(plan);
  if (is_in_doubt) drop_predictions();
  const bool was_corrected = expected && plan.outlook.is_uncertain && !is_in_doubt;
  if (was_corrected)
    difference(problem_.model().shape(), plan.x.data(), expected, correction_.data());
  for (WatchedConstraint& own : memory_.watched) {
    const ConstraintPrediction& said = plan.predictions[own.index];
    const double* slope = &plan.slopes[own.index * correction_.size()];
    if (was_corrected && said.stage > 0)
      own.corrections.add(std::inner_product(correction_.begin(), correction_.end(), slope, 0.0) /
                          said.deviation);
    judge(own, plan);
    // A plan for an estimate leaves its margins to later stages: see ConstraintRelaxation.
    if (said.stage > 0) own.stage = plan.outlook.is_uncertain ? 0 : said.stage;
    if (said.stage == 0 || is_in_doubt || is_given_[own.index] != 0) continue;
    own.pending.add(said, plan.margins[own.index], slope, plan.x.data(), problem_.horizon());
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
  const double deviation = now.excess_deviation * own.corrections.error_scale();
  const double breach = probability_above(now.excess, deviation);
  const auto due = own.pending.advance(plan.elapsed, problem_.model().shape(), plan.x.data());
  double covered = 0;
  if (due) {
    const ConstraintPrediction& said = due->said;
    const double beyond = due->error - due->margin * said.deviation - said.tolerance;
    const double overrun = probability_above(beyond, deviation);
    const double miss = std::max(overrun, margin_could_prevent(now.excess, said) ? breach : 0);
    if (is_online_) {
      own.margin.update({miss, said.meets_margin ? 0 : miss - overrun, due->error / said.deviation,
                         deviation > 0});
      covered = miss;
    } else {
      weigh_evidence(own, overrun, said.stage);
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
  if (own.evidence > kEvidenceOfMisses && memory_.narrow < 0) memory_.narrow = own.index;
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
    own.stage = 0;
    own.corrections = {};
    own.evidence = 0;
  }
  drop_predictions();
  memory_.other_breaches = 0;
  memory_.has_stepped = false;
  memory_.recent_size = 1;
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
  memory_.recent_size = known.recent_size;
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
    own.stage = old.stage;
    own.corrections = old.corrections;
    own.evidence = old.evidence;
    own.pending.take_over_from(old.pending);
    if (known.narrow == old.index) memory_.narrow = own.index;
  }
}

}  // namespace d3roc::detail
