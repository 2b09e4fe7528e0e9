// A system's Correction on doubles or packs, and its place in a step and in the Jacobians.
#pragma once

#include "d3roc/correction.hpp"
#include "d3roc/model.hpp"
#include "kernels/simd/storage.hpp"

namespace d3roc::D3ROC_ISA {

/// A point is the model's own (x, u). A caller passes it through `evaluate`, gives it to the model,
/// and hands the model's results to `add_to_step` or `add_to_jacobians`.
template <class T>
class CorrectionTerms {
 public:
  /// It borrows the correction.
  CorrectionTerms(const Correction& correction, const Model& model);

  /// Lanes may have their own.
  T& weight(int term) { return weights_[0][places_[0][term]]; }
  /// Whether the terms depend on this position in the point.
  bool reads(int input) const { return is_read_[0][input]; }

  /// Adds e to the point's controls.
  void evaluate(T* point, bool wants_slopes);
  /// (e, d), of the last `evaluate`.
  const T* sums() const { return sums_[0]; }

  // Where it needs g, and for the Jacobians perhaps its derivative, the caller writes them here.
  bool needs_map() const { return needs_map_; }
  bool needs_map_slopes() const { return map_input_count_ > 0; }
  T* map() { return map_[0]; }
  T* map_slopes() { return map_slopes_[0]; }

  /// For a step that lasts this share of a whole one.
  void add_to_step(double share, T* next) const;
  void add_to_jacobians(double share, T* a, T* b);

  /// The share of the terms that is left at a point. Writes its slope by each range's input.
  T fade(const T* point, T* slopes) const;

 private:
  bool is_outside(const T* point) const;
  const T* held_near_ranges(const T* point);
  void evaluate_factors(const T* point);
  void sum_terms();
  void sum_slopes();
  void apply_fade(const T* point, bool wants_slopes);

  const Correction::Factor* factors_;
  const Correction::Range* ranges_;
  int factor_count_;
  int range_count_;
  int n_;
  int m_;
  int c_;
  bool needs_map_ = false;
  // The targets that have a term, the inputs that are read, and those that g reads.
  Series<int> targets_;
  Series<int> inputs_;
  Series<int> map_inputs_;
  int target_count_ = 0;
  int input_count_ = 0;
  int map_input_count_ = 0;
  Series<bool> is_read_;
  Series<double> rates_;  ///< of each factor: 1 / width
  // The terms are sorted by their targets. One with few factors is filled up with a factor of one.
  Series<int> places_;
  Series<int> ends_;  ///< of each target's terms
  Series<int> factors_of_;
  Series<T> weights_;
  Series<T> held_;         ///< the point as the factors see it, and its slopes by the true one
  Series<T> values_;       ///< of the factors, and their slopes
  Series<T> fade_slopes_;  ///< by range
  Series<T> sums_;
  Series<T> slopes_;   ///< of each sum, by the point
  Series<T> effects_;  ///< of each target on the next state
  Series<T> map_;
  Series<T> map_slopes_;
};

extern template class CorrectionTerms<double>;
extern template class CorrectionTerms<Pack>;

}  // namespace d3roc::D3ROC_ISA
