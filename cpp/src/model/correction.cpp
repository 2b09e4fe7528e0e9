#include "model/correction.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

#include "support/checks.hpp"

namespace d3roc {

namespace {

using detail::require;

bool are_alike(const Correction::Factor& a, const Correction::Factor& b) {
  return a.input == b.input && a.shape == b.shape && a.center == b.center && a.width == b.width;
}

bool are_alike(const Correction::Term& a, const Correction::Term& b) {
  return a.target == b.target && a.factors == b.factors;
}

bool are_alike(const Correction::Range& a, const Correction::Range& b) {
  return a.input == b.input && a.lower == b.lower && a.upper == b.upper && a.fade == b.fade;
}

template <class Part>
bool are_alike(const std::vector<Part>& one, const std::vector<Part>& other) {
  return std::equal(one.begin(), one.end(), other.begin(), other.end(),
                    [](const Part& a, const Part& b) { return are_alike(a, b); });
}

}  // namespace

void Correction::add_term(int target, double weight, const std::vector<Factor>& factors) {
  require(target >= 0 && std::isfinite(weight), "a term needs a target and a finite weight");
  require(factors.size() <= kMostFactors, "a term has too many factors");
  for (const Factor& own : factors) {
    require(own.input >= 0 && own.shape <= Shape::kSine, "a factor needs an input and a shape");
    require(std::isfinite(own.center) && std::isnormal(own.width),
            "a factor needs a finite center, and a width that is finite and not zero");
  }
  Term& term = terms_.emplace_back(Term{target, weight, {}});
  for (const Factor& own : factors) {
    const auto found = std::find_if(factors_.begin(), factors_.end(),
                                    [&](const Factor& other) { return are_alike(own, other); });
    term.factors.push_back(static_cast<int>(found - factors_.begin()));
    if (found == factors_.end()) factors_.push_back(own);
  }
}

void Correction::set_weights(const std::vector<double>& weights) {
  detail::require_size(weights, terms_.size(), "weights");
  detail::require_finite(weights.data(), weights.size(), "weights");
  for (std::size_t i = 0; i < weights.size(); ++i) terms_[i].weight = weights[i];
}

void Correction::add_range(const Range& range) {
  const auto is_same = [&](const Range& other) { return other.input == range.input; };
  require(range.input >= 0 && std::none_of(ranges_.begin(), ranges_.end(), is_same),
          "a range needs an input that has no other");
  require(range.lower < range.upper && std::isfinite(range.upper - range.lower),
          "a range needs finite ends, with the lower one below the upper");
  detail::require_positive(range.fade, "a range's fade");
  ranges_.push_back(range);
}

void Correction::set_extra_variances(std::vector<double> variances) {
  for (const double each : variances)
    require(each >= 0 && std::isfinite(each), "extra variances must be finite and not negative");
  extra_variances_ = std::move(variances);
}

namespace detail {

void require_fit(const Correction& correction, const Model& model) {
  const int m = model.shape().controls;
  const int inputs = model.shape().states + m;
  const std::size_t extra = correction.extra_variances().size();
  bool fits = extra == 0 || static_cast<int>(extra) == m + model.noise_size();
  for (const auto& factor : correction.factors()) fits = fits && factor.input < inputs;
  for (const auto& range : correction.ranges()) fits = fits && range.input < inputs;
  for (const auto& term : correction.terms()) fits = fits && term.target < m + model.noise_size();
  require(fits, "correction was made for a model with other sizes");
}

bool differ_only_in_weights(const Correction* one, const Correction* other) {
  if (!one || !other) return one == other;
  return are_alike(one->factors(), other->factors()) && are_alike(one->terms(), other->terms()) &&
         are_alike(one->ranges(), other->ranges());
}

bool widens_noise(const System& system) {
  return system.correction() && system.correction()->widens_noise();
}

bool stays_in_ranges(const System& system, const double* x, const double* u, int stages) {
  const int n = system.states();
  const Actuators& actuators = system.actuators();
  for (const Correction::Range& range : system.correction()->ranges()) {
    const int j = range.input - n;
    for (int t = 0; t < stages; ++t) {
      const double value =
          j < 0 ? x[t * n + range.input]
                : actuators.gains[j] * u[t * system.controls() + j] + actuators.offsets[j];
      if (value < range.lower || value > range.upper) return false;
    }
  }
  return true;
}

Fields fields_of(const Correction& correction) {
  std::map<std::string, std::vector<double>> lists;
  for (const Correction::Term& term : correction.terms()) {
    lists["targets"].push_back(term.target);
    lists["weights"].push_back(term.weight);
    lists["factor_counts"].push_back(static_cast<double>(term.factors.size()));
    for (const int i : term.factors) {
      const Correction::Factor& factor = correction.factors()[i];
      lists["inputs"].push_back(factor.input);
      lists["shapes"].push_back(static_cast<int>(factor.shape));
      lists["centers"].push_back(factor.center);
      lists["widths"].push_back(factor.width);
    }
  }
  for (const Correction::Range& range : correction.ranges()) {
    lists["range_inputs"].push_back(range.input);
    lists["lower"].push_back(range.lower);
    lists["upper"].push_back(range.upper);
    lists["fades"].push_back(range.fade);
  }
  lists["extra_variances"] = correction.extra_variances();
  return {lists.begin(), lists.end()};
}

Correction correction_of(FieldReader& fields) {
  const auto numbers = [&](const char* name, std::size_t size) {
    std::vector<double> all = fields.numbers(name);
    require_size(all, size, name);
    return all;
  };
  const std::vector<int> targets = fields.integers("targets");
  const std::vector<int> counts = fields.integers("factor_counts");
  const std::vector<int> inputs = fields.integers("inputs");
  const std::vector<int> shapes = fields.integers("shapes");
  const std::vector<double> weights = numbers("weights", targets.size());
  const std::vector<double> centers = numbers("centers", inputs.size());
  const std::vector<double> widths = numbers("widths", inputs.size());
  constexpr const char* kUnmatched = "the correction's terms and factors do not match";
  require(counts.size() == targets.size() && shapes.size() == inputs.size(), kUnmatched);

  Correction correction;
  std::size_t at = 0;
  for (std::size_t i = 0; i < targets.size(); ++i) {
    std::vector<Correction::Factor> factors;
    for (int count = counts[i]; count != 0; --count, ++at) {
      require(count > 0 && at < inputs.size(), kUnmatched);
      require(shapes[at] >= 0 && shapes[at] <= static_cast<int>(Correction::Shape::kSine),
              "the correction has a shape that this d3roc lacks, so upgrade d3roc");
      factors.push_back(
          {inputs[at], static_cast<Correction::Shape>(shapes[at]), centers[at], widths[at]});
    }
    correction.add_term(targets[i], weights[i], factors);
  }
  require(at == inputs.size(), kUnmatched);

  const std::vector<int> ranged = fields.integers("range_inputs");
  const std::vector<double> lower = numbers("lower", ranged.size());
  const std::vector<double> upper = numbers("upper", ranged.size());
  const std::vector<double> fades = numbers("fades", ranged.size());
  for (std::size_t i = 0; i < ranged.size(); ++i)
    correction.add_range({ranged[i], lower[i], upper[i], fades[i]});
  correction.set_extra_variances(fields.numbers("extra_variances"));
  return correction;
}

}  // namespace detail
}  // namespace d3roc
