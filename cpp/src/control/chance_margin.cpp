#include "control/chance_margin.hpp"

#include <algorithm>
#include <cmath>

#include "d3roc/term.hpp"
#include "support/checks.hpp"

namespace d3roc {
namespace {

// Of the standard normal distribution. The tail itself underflows from about z = 38.
double log_tail(double z) {
  if (z < 30) return std::log(0.5 * std::erfc(z / std::sqrt(2.0)));
  constexpr double kLogRootTwoPi = 0.9189385332046728;
  const double inverse = 1 / (z * z);
  return -0.5 * z * z - std::log(z) - kLogRootTwoPi + std::log1p(inverse * (3 * inverse - 1));
}

}  // namespace

// The worst distribution only scales the density on each side of the limit. So the Gaussian tail
// must be so small that raising it to 1 - probability takes the whole divergence.
double chance_margin(double probability, double kl_bound) {
  detail::require(probability >= 0.5 && probability < 1,
                  "probability must be at least 0.5 and below 1");
  detail::require(kl_bound >= 0 && std::isfinite(kl_bound),
                  "kl_bound must be finite and not negative");
  const double risk = 1 - probability;
  const auto is_enough = [&](double z) {
    const double log_ratio = std::log(risk) - log_tail(z);
    const double rest = std::log(probability) - std::log1p(-std::exp(log_tail(z)));
    return log_ratio >= 0 && (kl_bound == 0 || risk * log_ratio + probability * rest >= kl_bound);
  };
  double low = 0;
  double high = 10 + std::sqrt(2 * (kl_bound + 1) / risk);
  for (int halving = 0; halving < 50; ++halving) {
    const double middle = 0.5 * (low + high);
    (is_enough(middle) ? high : low) = middle;
  }
  return high;
}

// Newton's method on the divergence of the worst tail from the Gaussian one. That is convex, so the
// steps come down without overshooting from where Pinsker's inequality puts the first.
double detail::least_probability(double clearance, double kl_bound) {
  if (!(std::abs(clearance) < 1e6)) return clearance > 0 ? 1 : 0;
  const double log_outside = log_tail(clearance);
  const double log_inside = log_tail(-clearance);
  if (kl_bound == 0) return std::exp(log_inside);
  if (kl_bound >= -log_outside) return 0;
  double risk = std::min(std::exp(log_outside) + std::sqrt(kl_bound / 2), 1 - 1e-12);
  for (int i = 0; i < 50; ++i) {
    const double outside = std::log(risk) - log_outside;
    const double inside = std::log1p(-risk) - log_inside;
    const double step = (risk * outside + (1 - risk) * inside - kl_bound) / (outside - inside);
    if (!(step > 1e-9 * risk)) break;
    risk -= step;
  }
  return 1 - risk;
}

}  // namespace d3roc
