#include "kernels/model/correction_terms.hpp"

#include "boundary/equations.hpp"
#include "kernels/simd/trigonometry.hpp"

namespace d3roc::D3ROC_ISA {
namespace {

// Of a range's width: how far beyond it the factors follow their input. So no power runs away
// while the terms fade.
constexpr double kOvershoot = 0.1;

template <class T>
struct Shaped {
  T value;
  T slope;
};

template <class T>
D3ROC_INLINE Shaped<T> shaped(Correction::Shape shape, T s) {
  using Shape = Correction::Shape;
  if (shape == Shape::kLinear) return {s, 1.0};
  if (shape == Shape::kSignedSquare) return {s * abs(s), 2.0 * abs(s)};
  if (shape == Shape::kSine) {
    const SinCos<T> turn = sin_cos(s);
    return {turn.sin, turn.cos};
  }
  const T square = 1.0 + s * s;
  if (shape == Shape::kBump) {
    const T inverse = 1.0 / square;
    return {inverse * inverse, -4.0 * s * inverse * inverse * inverse};
  }
  const T root = sqrt(square);
  const T inverse = 1.0 / root;
  if (shape == Shape::kSign) return {s * inverse, inverse * inverse * inverse};
  return {0.5 * (s + root), 0.5 + 0.5 * s * inverse};
}

int count_terms(const Correction& correction) {
  return static_cast<int>(correction.terms().size());
}

/// With its sign; zero inside.
template <class T>
D3ROC_INLINE T distance_beyond(const Correction::Range& range, T value) {
  return value - clamp(value, range.lower, range.upper);
}

}  // namespace

template <class T>
CorrectionTerms<T>::CorrectionTerms(const Correction& correction, const Model& model)
    : factors_(correction.factors().data()),
      ranges_(correction.ranges().data()),
      factor_count_(static_cast<int>(correction.factors().size())),
      range_count_(static_cast<int>(correction.ranges().size())),
      n_(model.shape().states),
      m_(model.shape().controls),
      c_(model.noise_size()),
      targets_(1, m_ + c_),
      inputs_(1, n_ + m_),
      map_inputs_(1, n_ + m_),
      is_read_(1, n_ + m_),
      rates_(1, factor_count_),
      places_(1, count_terms(correction)),
      ends_(1, m_ + c_),
      factors_of_(count_terms(correction), Correction::kMostFactors),
      weights_(1, count_terms(correction)),
      held_(2, n_ + m_),
      values_(2, factor_count_ + 1),
      fade_slopes_(1, range_count_),
      sums_(1, m_ + c_),
      slopes_(m_ + c_, n_ + m_),
      effects_(m_ + c_, n_) {
  for (int i = 0; i < factor_count_; ++i) {
    rates_[0][i] = 1 / factors_[i].width;
    is_read_[0][factors_[i].input] = true;
  }
  for (int i = 0; i < range_count_; ++i) is_read_[0][ranges_[i].input] = true;
  values_[0][factor_count_] = 1.0;
  for (int target = 0, place = 0; target < m_ + c_; ++target) {
    const int first = place;
    for (int i = 0; i < count_terms(correction); ++i) {
      const Correction::Term& term = correction.terms()[i];
      if (term.target != target) continue;
      for (std::size_t j = 0; j < Correction::kMostFactors; ++j)
        factors_of_[place][j] = j < term.factors.size() ? term.factors[j] : factor_count_;
      weights_[0][place] = term.weight;
      places_[0][i] = place++;
    }
    if (place == first) continue;
    ends_[0][target_count_] = place;
    targets_[0][target_count_++] = target;
    needs_map_ = target >= m_ && model.shape().noise_map_columns > 0;
  }
  for (int input = 0; input < n_ + m_; ++input) {
    if (reads(input)) inputs_[0][input_count_++] = input;
    if (needs_map_ && detail::noise_map_reads(model, input))
      map_inputs_[0][map_input_count_++] = input;
  }
  map_ = Series<T>(1, n_ * c_);
  map_slopes_ = Series<T>(1, needs_map_slopes() ? (n_ + m_) * n_ * c_ : 0);
  for (int i = 0; i < n_ && model.shape().noise_map_columns == 0; ++i) map_[0][i * (c_ + 1)] = 1.0;
}

template <class T>
void CorrectionTerms<T>::evaluate(T* point, bool wants_slopes) {
  const bool fades = is_outside(point);
  evaluate_factors(fades ? held_near_ranges(point) : point);
  for (int i = 0; i < factor_count_ && fades; ++i) values_[1][i] *= held_[1][factors_[i].input];
  sum_terms();
  if (wants_slopes) sum_slopes();
  if (fades) apply_fade(point, wants_slopes);
  for (int j = 0; j < m_; ++j) point[n_ + j] += sums_[0][j];
}

template <class T>
bool CorrectionTerms<T>::is_outside(const T* point) const {
  MaskOf<T> is_beyond = no_lanes<T>();
  for (int i = 0; i < range_count_; ++i) {
    const T value = point[ranges_[i].input];
    is_beyond = is_beyond || value < T(ranges_[i].lower) || value > T(ranges_[i].upper);
  }
  return any(is_beyond);
}

template <class T>
const T* CorrectionTerms<T>::held_near_ranges(const T* point) {
  for (int i = 0; i < n_ + m_; ++i) held_[0][i] = point[i], held_[1][i] = 1.0;
  for (int i = 0; i < range_count_; ++i) {
    const Correction::Range& range = ranges_[i];
    const double room = kOvershoot * (range.upper - range.lower);
    const Shaped<T> followed =
        shaped(Correction::Shape::kSign, distance_beyond(range, point[range.input]) / room);
    held_[0][range.input] =
        clamp(point[range.input], range.lower, range.upper) + room * followed.value;
    held_[1][range.input] = followed.slope;
  }
  return held_[0];
}

template <class T>
void CorrectionTerms<T>::evaluate_factors(const T* point) {
  T* const values = values_[0];
  T* const slopes = values_[1];
  for (int i = 0; i < factor_count_; ++i) {
    const Correction::Factor& factor = factors_[i];
    const double rate = rates_[0][i];
    const Shaped<T> own = shaped(factor.shape, (point[factor.input] - factor.center) * rate);
    values[i] = own.value;
    slopes[i] = rate * own.slope;
  }
}

template <class T>
void CorrectionTerms<T>::sum_terms() {
  static_assert(Correction::kMostFactors == 4);
  const T* const values = values_[0];
  const T* const weights = weights_[0];
  const int* own = factors_of_[0];
  for (int k = 0, i = 0; k < target_count_; ++k) {
    T sum = 0.0;
    for (const int end = ends_[0][k]; i < end; ++i, own += 4)
      sum += (weights[i] * values[own[0]]) * (values[own[1]] * values[own[2]] * values[own[3]]);
    sums_[0][targets_[0][k]] = sum;
  }
}

template <class T>
void CorrectionTerms<T>::sum_slopes() {
  const T* const values = values_[0];
  for (int k = 0, i = 0; k < target_count_; ++k) {
    T* const slopes = slopes_[targets_[0][k]];
    for (int j = 0; j < input_count_; ++j) slopes[inputs_[0][j]] = 0.0;
    for (; i < ends_[0][k]; ++i) {
      const int* const own = factors_of_[i];
      const T weight = weights_[0][i];
      if (!any(weight != T(0.0))) continue;  // as most are, while a fit tries them
      for (int j = 0; j < 4 && own[j] < factor_count_; ++j) {
        const T others = values[own[j ^ 1]] * values[own[j ^ 2]] * values[own[j ^ 3]];
        slopes[factors_[own[j]].input] += weight * values_[1][own[j]] * others;
      }
    }
  }
}

template <class T>
T CorrectionTerms<T>::fade(const T* point, T* slopes) const {
  for (int i = 0; i < range_count_; ++i) slopes[i] = 0.0;
  T product = 1.0;
  if (!is_outside(point)) return product;
  for (int i = 0; i < range_count_; ++i) {
    const Correction::Range& range = ranges_[i];
    const T way = clamp(distance_beyond(range, point[range.input]) / range.fade, -1, 1);
    const T share = 1.0 - way * way * (3.0 - 2.0 * abs(way));
    for (int j = 0; j < i; ++j) slopes[j] *= share;
    slopes[i] = product * (-6 / range.fade) * way * (1.0 - abs(way));
    product *= share;
  }
  return product;
}

template <class T>
void CorrectionTerms<T>::apply_fade(const T* point, bool wants_slopes) {
  const T share = fade(point, fade_slopes_[0]);
  for (int i = 0; i < target_count_; ++i) {
    T& sum = sums_[0][targets_[0][i]];
    T* const slopes = slopes_[targets_[0][i]];
    for (int j = 0; j < input_count_ && wants_slopes; ++j) slopes[inputs_[0][j]] *= share;
    for (int j = 0; j < range_count_ && wants_slopes; ++j)
      slopes[ranges_[j].input] += sum * fade_slopes_[0][j];
    sum *= share;
  }
}

template <class T>
void CorrectionTerms<T>::add_to_step(double share, T* next) const {
  for (int k = 0; k < target_count_; ++k) {
    const int j = targets_[0][k] - m_;
    if (j < 0) continue;
    const T push = share * sums_[0][m_ + j];
    if (!needs_map_) next[j] += push;
    for (int i = 0; i < n_ && needs_map_; ++i) next[i] += map_[0][i * c_ + j] * push;
  }
}

template <class T>
void CorrectionTerms<T>::add_to_jacobians(double share, T* a, T* b) {
  const auto add_to_column = [&](int input, const T* column, int stride, T factor) D3ROC_INLINED {
    T* const first = input < n_ ? a + input : b + input - n_;
    const int width = input < n_ ? n_ : m_;
    for (int i = 0; i < n_; ++i) first[i * width] += factor * column[i * stride];
  };
  const int* const targets = targets_[0];
  for (int k = 0; k < target_count_; ++k) {
    for (int l = 0, j = targets[k] - m_; l < map_input_count_ && j >= 0; ++l) {
      const int input = map_inputs_[0][l];
      add_to_column(input, map_slopes_[0] + input * n_ * c_ + j, c_, share * sums_[0][m_ + j]);
    }
  }
  for (int k = 0; k < target_count_; ++k) {
    for (int i = 0, j = targets[k]; i < n_; ++i)
      effects_[k][i] = j < m_ ? b[i * m_ + j] : share * map_[0][i * c_ + j - m_];
  }
  for (int k = 0; k < target_count_; ++k) {
    for (int l = 0; l < input_count_; ++l) {
      const T slope = slopes_[targets[k]][inputs_[0][l]];
      if (any(slope != T(0.0))) add_to_column(inputs_[0][l], effects_[k], 1, slope);
    }
  }
}

template class CorrectionTerms<double>;
template class CorrectionTerms<Pack>;

}  // namespace d3roc::D3ROC_ISA
