// The noise as the solver sees it: a bias g (mean + b) of the state, and a covariance W = L L' of
// the state and the disturbance together, with L = J D F and J = (g; 0; kappa).
//
// A plan for an estimate has the filter's corrections for its noise, in place of L. They are those
// of the outlook, and do not change within a step.
#pragma once

#include <utility>

#include "d3roc/plan.hpp"
#include "kernels/model/dynamics.hpp"
#include "kernels/noise/noise_channels.hpp"

namespace d3roc::D3ROC_ISA {

/// The noise along a trajectory.
template <class T>
struct NoisePath {
  Series<T> variance;  ///< the diagonal of D^2; when W is diagonal, that of W
  Series<T> variance_slope;
  Series<T> mean;
  Series<T> mean_slope;
  Series<T> ignorance;  ///< of the correction, and then its slope by each range's input
  Series<T> map;        ///< g, if there is one
  Series<T> factor;     ///< L, column after column; only when W is not diagonal

  void copy_lanes(const MaskOf<T>& mask, const NoisePath& source) {
    for (const auto member :
         {&NoisePath::variance, &NoisePath::variance_slope, &NoisePath::mean,
          &NoisePath::mean_slope, &NoisePath::ignorance, &NoisePath::map, &NoisePath::factor}) {
      (this->*member).copy_lanes(mask, source.*member);
    }
  }
};

template <class T>
class NoiseTerms {
 public:
  NoiseTerms(const System& system, const Layout& layout, Dynamics<T>& dynamics, int horizon,
             bool wants_gradient)
      : noise_(system.noise()),
        layout_(layout),
        dynamics_(dynamics),
        channels_(noise_, horizon),
        states_(layout.states),
        c_(layout.c),
        a_(layout.n + layout.k),
        horizon_(horizon),
        has_map_(system.model().shape().noise_map_columns > 0),
        has_bias_(noise_.has_mean() || noise_.has_memory()),
        is_diagonal_(noise_.is_diagonal() && !has_map_ && !noise_.has_memory() &&
                     layout.sensors == 0),
        map_varies_(has_map_ && !dynamics.noise_map_is_constant()),
        range_count_(layout.correction && layout.correction->widens_noise()
                         ? static_cast<int>(layout.correction->ranges().size())
                         : 0),
        varies_(map_varies_ || channels_.slope_count() > 0 || range_count_ > 0),
        wants_gradient_(wants_gradient && varies_),
        has_gradient_(wants_gradient_),
        slopes_(channels_.slope_count(), 2),
        map_inputs_(1, states_ + layout.m),
        multiples_(1, c_),
        extra_(1, c_),
        memory_(2, layout.k),
        disturbance_(noise_.has_memory() ? Series<double>(horizon_, c_)
                                         : Series<double>::shared(c_)),
        corrections_(horizon_, layout.sensors * a_),
        scratch_(2, is_diagonal_ ? 0 : a_ * c_),
        points_(layout.n == states_ ? 0 : horizon_, states_ + layout.m) {
    int slot = 0;
    for (int j = 0; j < c_; ++j) {
      for (const int input : noise_.channels()[j].inputs) {
        slopes_[slot][0] = j;
        slopes_[slot++][1] = layout.acting_slot(input);
      }
    }
    for (int input = 0; map_varies_ && input < states_ + layout.m; ++input) {
      if (dynamics.noise_map_reads(input)) map_inputs_[0][map_input_count_++] = input;
    }
    for (int i = 0; i < layout.k; ++i) {
      const Memory& memory = noise_.channels()[layout.remembered[i]].memory;
      memory_[0][i] = memory.kappa != 0 ? memory.rho : 0;
      memory_[1][i] = memory.kappa;
    }
    for (int j = 0; j < c_ && range_count_ > 0; ++j) {
      const double mixing = noise_.is_diagonal() ? 1 : noise_.mixing()[j * (c_ + 1)];
      extra_[0][j] = mixing > 0 ? layout.correction->extra_variances()[layout.m + j] / mixing : 0;
    }
  }

  bool is_diagonal() const { return is_diagonal_; }
  bool has_bias() const { return has_bias_; }
  bool has_gradient() const { return has_gradient_; }
  void freeze(bool is_frozen) { has_gradient_ = wants_gradient_ && !is_frozen; }
  /// Whether evaluating it is most of an iteration.
  bool is_costly() const { return channels_.has_direct(); }
  bool varies() const { return varies_; }
  /// Whether the bias depends on the point, so that a rollout must wait for the noise at each
  /// stage.
  bool bias_varies() const { return (noise_.has_mean() && varies_) || (has_bias_ && map_varies_); }
  /// Whether the map's derivative is needed, though for no bias.
  bool only_prices_map() const { return map_varies_ && has_gradient_ && !has_bias_; }
  bool wants_gradient() const { return wants_gradient_; }
  /// Whether a channel may depend on this position in z.
  bool channels_read(int slot) const {
    bool is_read = false;
    each_slope([&](int /*j*/, int other, int /*i*/) { is_read = is_read || other == slot; });
    return is_read;
  }
  /// The same for the bias.
  bool bias_reads(int slot) const {
    bool is_read = noise_.has_mean() && channels_read(slot);
    for (int i = 0; i < map_input_count_ && has_bias_; ++i)
      is_read = is_read || layout_.acting_slot(map_inputs_[0][i]) == slot;
    return is_read;
  }
  /// For each place in b.
  const double* rho() const { return memory_[0]; }

  int map_slope_size() const { return map_varies_ ? (states_ + layout_.m) * states_ * c_ : 0; }

  NoisePath<T> make_path() {
    const auto series = [&](int size) {
      return varies_ ? Series<T>(horizon_, size) : Series<T>::shared(size);
    };
    const int slopes = channels_.slope_count();
    return {series(c_),
            series(slopes),
            series(c_),
            series(slopes),
            series(range_count_ > 0 ? 1 + range_count_ : 0),
            series(has_map_ ? states_ * c_ : 0),
            series(is_diagonal_ ? 0 : a_ * c_)};
  }

  /// Returns whether paths have to be evaluated now, for what no rollout writes: noise that does
  /// not vary, or the map of a bias that does not.
  bool assume(const Conditions& conditions) {
    for (int i = 0; i < layout_.k; ++i) {
      const int j = layout_.remembered[i];
      double b = conditions.disturbance[j];
      for (int t = 0; t < horizon_; ++t, b *= rho()[i]) disturbance_[t][j] = b;
    }
    bool has_changed = false;
    is_scaled_ = false;
    for (int j = 0; j < c_; ++j) {
      const double scale = conditions.noise_scale[j];
      const double multiple =
          scale * scale * (noise_.is_diagonal() ? noise_.mixing()[j * (c_ + 1)] : 1);
      has_changed = has_changed || multiple != multiples_[0][j];
      is_scaled_ = is_scaled_ || multiple != 1;
      multiples_[0][j] = multiple;
    }
    const bool is_first = !std::exchange(has_conditions_, true);
    return varies_ ? is_first && has_bias_ && !bias_varies() : is_first || has_changed;
  }

  /// It is borrowed.
  void take_predicted_covariance(const PredictedCovariance& outlook) {
    outlook_ = &outlook;
    // Where they lie alike they are read in place, but for the last, which a piece may run over.
    const bool is_alike = !kIsPack<T> && layout_.estimated() == a_ && layout_.varying == 0 &&
                          layout_.sensors * a_ >= kPiece;
    stages_in_place_ = is_alike ? horizon_ - 1 : 0;
    const int sensors = layout_.sensors;
    for (int column = stages_in_place_ * sensors; column < horizon_ * sensors; ++column) {
      const double* own = &outlook.corrections[column * layout_.estimated()];
      T* const target = corrections_[0] + column * a_;
      for (int i = 0; i < layout_.first_command; ++i) target[i] = own[i];
      for (int i = 0; i < layout_.k; ++i) target[layout_.n + i] = own[layout_.first_command + i];
    }
  }

  bool has_filter() const { return layout_.sensors > 0; }
  bool is_uncertain() const { return outlook_->is_uncertain; }
  /// Of the error in the estimate of x.
  const double* error_covariance(int t) const {
    return outlook_->covariance.data() + (has_filter() ? t * states_ * states_ : 0);
  }
  /// The noise that a plan allows for, column after column; only when W is not diagonal.
  D3ROC_INLINE const T* shocks(const NoisePath<T>& path, int t) const {
    if constexpr (!kIsPack<T>) {
      if (has_filter() && t < stages_in_place_)
        return outlook_->corrections.data() + t * layout_.sensors * a_;
    }
    return has_filter() ? corrections_[t] : path.factor[t];
  }

  /// Fills `count` stages from `first` on; `z` is that of the first.
  __attribute__((noinline)) void evaluate(const T* z, NoisePath<T>& path, int first, int count) {
    const int stride = layout_.n + layout_.m;
    // The channels take many points at once.
    const bool is_rearranged = layout_.n != states_;
    const int width = states_ + layout_.m;
    for (int i = 0; i < count && is_rearranged; ++i) {
      const T* point = dynamics_.model_point(z + i * stride);
      for (int j = 0; j < width; ++j) points_[i][j] = point[j];
    }
    channels_.evaluate(is_rearranged ? points_[0] : z, count, width, output(path, first), first);
    for (int t = first; t < first + count && is_scaled_; ++t) {
      for (int j = 0; j < c_; ++j) path.variance[t][j] *= multiples_[0][j];
      each_slope(
          [&](int j, int /*slot*/, int i) { path.variance_slope[t][i] *= multiples_[0][j]; });
    }
    for (int i = 0; i < count && range_count_ > 0; ++i) {
      T* const ignorance = path.ignorance[first + i];
      *ignorance = dynamics_.ignorance(z + i * stride, ignorance + 1);
      for (int j = 0; j < c_; ++j) path.variance[first + i][j] += *ignorance * extra_[0][j];
    }
    evaluate_maps(z, path, first, count);
  }

  /// The part of that which follows the channels.
  void evaluate_maps(const T* z, NoisePath<T>& path, int first, int count) {
    for (int t = first; t < first + count && !is_diagonal_; ++t, z += layout_.n + layout_.m) {
      if (has_map_) dynamics_.noise_map(dynamics_.model_point(z), t, path.map[t]);
      write_factor(path, t);
    }
  }

  /// Fills at least what `add_bias` needs of a stage.
  D3ROC_INLINE void evaluate_bias(const T* z, NoisePath<T>& path, int t) {
    if (channels_.has_direct()) return evaluate_means(z, path, t);
    evaluate(z, path, t, 1);
  }
  /// Whether a rollout leaves some of it to `evaluate`, which a trial that loses is then spared.
  bool waits_for_expansion() const { return varies_ && (!bias_varies() || channels_.has_direct()); }

  /// An entry of D F, the square root of the covariance of w.
  T root(const NoisePath<T>& path, int t, int j, int k) const {
    const double mixing = noise_.is_diagonal() ? j == k : noise_.mixing_factor()[j * c_ + k];
    return sqrt(path.variance[t][j]) * mixing;
  }

  /// mean + b.
  D3ROC_INLINE T expected(const NoisePath<T>& path, int t, int j) const {
    return path.mean[t][j] + disturbance_[t][j];
  }

  __attribute__((noinline)) void add_bias(const NoisePath<T>& path, int t, T* next) const {
    for (int j = 0; j < c_; ++j) {
      const T bias = expected(path, t, j);
      if (!has_map_) next[j] += bias;
      for (int i = 0; has_map_ && i < states_; ++i) next[i] += path.map[t][i * c_ + j] * bias;
    }
  }

  /// G, how b moves the next state: the remembered columns of g.
  template <class Matrix>
  D3ROC_INLINE void write_coupling(const NoisePath<T>& path, int t, Matrix& coupling) const {
    clear(coupling);
    for (int column = 0; column < coupling.cols(); ++column) {
      const int j = layout_.remembered[column];
      if (!has_map_) coupling(j, column) = 1.0;
      for (int i = 0; has_map_ && i < states_; ++i) coupling(i, column) = path.map[t][i * c_ + j];
    }
  }

  /// Differentiates the noise map, and adds the bias's Jacobian to that of the dynamics.
  __attribute__((noinline)) void expand(const T* z, const NoisePath<T>& path, int t, T* map_slope,
                                        T* a, T* b) {
    if (map_varies_) dynamics_.noise_map_jacobian(dynamics_.model_point(z), t, map_slope);
    const int n = layout_.n;
    const auto entry = [&](int row, int slot) -> T& {
      return slot < n ? a[row * n + slot] : b[row * layout_.m + slot - n];
    };
    if (noise_.has_mean()) {
      each_slope([&](int j, int slot, int index) {
        const T slope = path.mean_slope[t][index];
        if (!has_map_) entry(j, slot) += slope;
        for (int i = 0; has_map_ && i < states_; ++i)
          entry(i, slot) += path.map[t][i * c_ + j] * slope;
      });
    }
    each_map_slope(map_slope, [&](int slot, const T* slope) {
      for (int j = 0; j < c_; ++j) {
        const T bias = expected(path, t, j);
        for (int i = 0; i < states_; ++i) entry(i, slot) += slope[i * c_ + j] * bias;
      }
    });
  }

  /// Adds the gradient of the variances, each times its price, to `slope`.
  D3ROC_INLINE void add_variance_slopes(const NoisePath<T>& path, int t, const T* prices,
                                        T* slope) const {
    each_slope(
        [&](int j, int slot, int i) { slope[slot] += prices[j] * path.variance_slope[t][i]; });
    if (range_count_ > 0) add_ignorance_slopes(path, t, prices, slope);
  }

  /// From a derivative by L to those by the variances, and to that by z through the noise map,
  /// which it adds to `slope`. With P = by_factor (D F)', a change is
  /// <P, dJ> + sum_j (J' P)_jj dD_j / D_j.
  __attribute__((noinline)) void price_factor(const NoisePath<T>& path, int t, const T* map_slopes,
                                              View<const T, kDynamic, kDynamic> by_factor,
                                              T* by_variance, T* slope) {
    T* const by_map = scratch_[0];  // P, column after column
    for (int j = 0; j < c_; ++j) {
      const T deviation = sqrt(path.variance[t][j]);
      T* const column = by_map + j * a_;
      for (int i = 0; i < a_; ++i) {
        T sum = by_factor(i, j);
        if (!noise_.is_diagonal()) {
          sum = 0.0;
          for (int k = 0; k < c_; ++k) sum += by_factor(i, k) * noise_.mixing_factor()[j * c_ + k];
        }
        column[i] = deviation * sum;
      }
      T sum = has_map_ ? T(0.0) : column[j];
      for (int i = 0; has_map_ && i < states_; ++i) sum += path.map[t][i * c_ + j] * column[i];
      by_variance[j] = sum;
    }
    for (int i = 0; i < layout_.k; ++i) {
      const int j = layout_.remembered[i];
      by_variance[j] += memory_[1][i] * by_map[j * a_ + layout_.n + i];
    }
    for (int j = 0; j < c_; ++j) by_variance[j] *= 0.5 / max(path.variance[t][j], T(1e-300));
    each_map_slope(map_slopes, [&](int slot, const T* map_slope) {
      T sum = 0.0;
      for (int i = 0; i < states_; ++i) {
        for (int j = 0; j < c_; ++j) sum += by_map[j * a_ + i] * map_slope[i * c_ + j];
      }
      slope[slot] += sum;
    });
  }

 private:
  D3ROC_INLINE static ChannelOutput<T> output(NoisePath<T>& path, int t) {
    return {path.variance[t], path.variance_slope[t], path.mean[t], path.mean_slope[t]};
  }

  __attribute__((noinline)) void evaluate_means(const T* z, NoisePath<T>& path, int t) {
    const T* point = dynamics_.model_point(z);
    channels_.evaluate(point, 1, 0, output(path, t), t, Wanted::kMeans);
    if (has_map_) dynamics_.noise_map(point, t, path.map[t]);
  }

  __attribute__((noinline)) void add_ignorance_slopes(const NoisePath<T>& path, int t,
                                                      const T* prices, T* slope) const {
    const T price = row_times(extra_[0], prices, c_);
    for (int i = 0; i < range_count_; ++i) {
      const int slot = layout_.acting_slot(layout_.correction->ranges()[i].input);
      slope[slot] += price * path.ignorance[t][1 + i];
    }
  }

  /// body(channel, position in z, position among the slopes)
  template <class Body>
  D3ROC_INLINE void each_slope(Body body) const {
    for (int i = 0; i < channels_.slope_count(); ++i) body(slopes_[i][0], slopes_[i][1], i);
  }

  /// body(position in z, the derivative of g by it)
  template <class Body>
  D3ROC_INLINE void each_map_slope(const T* slopes, Body body) const {
    for (int i = 0; i < map_input_count_; ++i) {
      const int input = map_inputs_[0][i];
      body(layout_.acting_slot(input), slopes + input * states_ * c_);
    }
  }

  D3ROC_INLINE void write_factor(NoisePath<T>& path, int t) {
    T* const unmixed = noise_.is_diagonal() ? path.factor[t] : scratch_[1];  // J D
    T* const deviations = scratch_[0];
    for (int j = 0; j < c_; ++j) {
      const T deviation = deviations[j] = sqrt(path.variance[t][j]);
      T* const column = unmixed + j * a_;
      for (int i = 0; !noise_.is_diagonal() && i < a_; ++i) column[i] = 0.0;
      if (!has_map_) column[j] = deviation;
      for (int i = 0; has_map_ && i < states_; ++i) column[i] = path.map[t][i * c_ + j] * deviation;
    }
    for (int i = 0; i < layout_.k; ++i) {
      const int j = layout_.remembered[i];
      unmixed[j * a_ + layout_.n + i] = memory_[1][i] * deviations[j];
    }
    for (int k = 0; !noise_.is_diagonal() && k < c_; ++k) {
      for (int i = 0; i < a_; ++i) {
        T sum = 0.0;
        for (int j = 0; j < c_; ++j)
          sum += unmixed[j * a_ + i] * noise_.mixing_factor()[j * c_ + k];
        path.factor[t][k * a_ + i] = sum;
      }
    }
  }

  const Noise& noise_;
  const Layout& layout_;
  Dynamics<T>& dynamics_;
  NoiseChannels<T> channels_;
  int states_;  ///< of the model
  int c_;
  int a_;
  int horizon_;
  bool has_map_;
  bool has_bias_;
  bool is_diagonal_;
  bool map_varies_;
  int range_count_;  ///< of a correction that widens the noise
  bool varies_;
  bool wants_gradient_;
  bool has_gradient_;
  bool is_scaled_ = false;
  bool has_conditions_ = false;
  Series<int> slopes_;
  Series<int> map_inputs_;
  int map_input_count_ = 0;
  Series<double> multiples_;  ///< of the channels' variances
  Series<double> extra_;      ///< what those gain where the correction has faded
  Series<double> memory_;     ///< rho, and kappa
  Series<double> disturbance_;
  Series<T> corrections_;
  int stages_in_place_ = 0;
  const PredictedCovariance* outlook_ = nullptr;
  Series<T> scratch_;
  Series<T> points_;  ///< the model's own, where z holds more
};

}  // namespace d3roc::D3ROC_ISA
