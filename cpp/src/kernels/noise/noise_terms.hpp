// The noise as the solver sees it, in the space of the states: a bias g mean, and a covariance
// W = L L' with L = g D F.
#pragma once

#include "d3roc/problem.hpp"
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
  Series<T> map;     ///< g, if there is one
  Series<T> factor;  ///< L, column-major and padded to (n, n); only when W is not diagonal

  void copy_lanes(const MaskOf<T>& mask, const NoisePath& source) {
    for (const auto member : {&NoisePath::variance, &NoisePath::variance_slope, &NoisePath::mean,
                              &NoisePath::mean_slope, &NoisePath::map, &NoisePath::factor}) {
      (this->*member).copy_lanes(mask, source.*member);
    }
  }
};

template <class T>
class NoiseTerms {
 public:
  NoiseTerms(const Problem& problem, Dynamics<T>& dynamics, bool wants_gradient)
      : noise_(problem.noise()),
        dynamics_(dynamics),
        channels_(noise_),
        n_(problem.states()),
        m_(problem.controls()),
        c_(noise_.size()),
        horizon_(problem.horizon()),
        has_map_(problem.model().shape().noise_map_columns > 0),
        has_mean_(noise_.has_mean()),
        is_diagonal_(noise_.is_diagonal() && !has_map_),
        map_varies_(has_map_ && !dynamics.noise_map_is_constant()),
        varies_(map_varies_ || channels_.slope_count() > 0),
        wants_gradient_(wants_gradient && varies_),
        has_gradient_(wants_gradient_),
        needs_map_slope_(map_varies_ && (has_gradient_ || has_mean_)),
        map_slope_(horizon_, needs_map_slope_ ? (n_ + m_) * n_ * c_ : 0),
        scratch_(3, is_diagonal_ ? n_ : n_ * n_) {}

  bool is_diagonal() const { return is_diagonal_; }
  bool has_mean() const { return has_mean_; }
  bool has_gradient() const { return has_gradient_; }
  void freeze(bool is_frozen) { has_gradient_ = wants_gradient_ && !is_frozen; }
  bool varies() const { return varies_; }

  NoisePath<T> make_path() {
    const auto series = [&](int size) {
      return varies_ ? Series<T>(horizon_, size) : Series<T>::shared(size);
    };
    const int slopes = channels_.slope_count();
    NoisePath<T> path{series(c_),
                      series(slopes),
                      series(c_),
                      series(slopes),
                      series(has_map_ ? n_ * c_ : 0),
                      series(is_diagonal_ ? 0 : n_ * n_)};
    if (!varies_) evaluate(scratch_[0], path, 0, 1);
    return path;
  }

  /// Fills `count` stages from `first` on; `z` is that of the first.
  __attribute__((noinline)) void evaluate(const T* z, NoisePath<T>& path, int first, int count) {
    channels_.evaluate(z, count, n_ + m_,
                       {path.variance[first], path.variance_slope[first], path.mean[first],
                        path.mean_slope[first]});
    if (is_diagonal_) {
      for (int j = 0; j < c_; ++j) {
        const double scale = noise_.mixing()[j * (c_ + 1)];
        for (int t = first; t < first + count && scale != 1; ++t) path.variance[t][j] *= scale;
      }
      return;
    }
    T* root = scratch_[0];
    for (int t = first; t < first + count; ++t, z += n_ + m_) {
      if (has_map_) dynamics_.noise_map(z, path.map[t]);
      write_root(path.variance[t], root);
      for (int k = 0; k < c_; ++k) to_states(path, t, root + k * c_, path.factor[t] + k * n_);
    }
  }

  __attribute__((noinline)) void add_mean(const NoisePath<T>& path, int t, T* next) {
    T* bias = scratch_[0];
    to_states(path, t, path.mean[t], bias);
    for (int i = 0; i < n_; ++i) next[i] += bias[i];
  }

  bool needs_expansion() const { return needs_map_slope_ || (has_mean_ && varies_); }

  /// Differentiates the noise map, and adds the bias's Jacobian to that of the dynamics.
  __attribute__((noinline)) void expand(const T* z, const NoisePath<T>& path, int t, T* a, T* b) {
    if (needs_map_slope_) dynamics_.noise_map_jacobian(z, map_slope_[t]);
    if (!has_mean_) return;
    const auto entry = [&](int row, int input) -> T& {
      return input < n_ ? a[row * n_ + input] : b[row * m_ + input - n_];
    };
    each_slope([&](int channel, int input, int slot) {
      const T slope = path.mean_slope[t][slot];
      if (!has_map_) entry(channel, input) += slope;
      for (int i = 0; has_map_ && i < n_; ++i) {
        entry(i, input) += path.map[t][i * c_ + channel] * slope;
      }
    });
    const T* map_slope = map_slope_[t];
    for (int input = 0; map_varies_ && input < n_ + m_; ++input) {
      for (int i = 0; i < n_; ++i) {
        for (int j = 0; j < c_; ++j) entry(i, input) += *map_slope++ * path.mean[t][j];
      }
    }
  }

  /// Adds the gradient of tr(M W(z)) / 2 to `slope`, for M = S~ + theta s~ s~'.
  D3ROC_INLINE void add_gradient(const NoisePath<T>& path, int t, const T* hessian,
                                 const T* gradient, const T& theta, T* slope) {
    if (!is_diagonal_) return add_dense_gradient(path, t, hessian, gradient, theta, slope);
    const T* variance_slope = path.variance_slope[t];
    each_slope([&](int j, int input, int slot) {
      const T weight = hessian[j * (n_ + 1)] + theta * gradient[j] * gradient[j];
      slope[input] += (0.5 * noise_.mixing()[j * (c_ + 1)]) * weight * variance_slope[slot];
    });
  }

  /// tr(M W) / 2, with M as above.
  __attribute__((noinline)) T dense_price(const NoisePath<T>& path, int t, const T* hessian,
                                          const T* gradient, const T& theta) {
    const T* weighted = weigh_factor(path, t, hessian, gradient, theta);
    T sum = 0.0;
    for (int i = 0; i < n_ * c_; ++i) sum += weighted[i] * path.factor[t][i];
    return 0.5 * sum;
  }

 private:
  template <class Body>
  D3ROC_INLINE void each_slope(Body body) const {
    int slot = 0;
    for (int channel = 0; channel < c_; ++channel) {
      for (const int input : noise_.channels()[channel].inputs) body(channel, input, slot++);
    }
  }

  /// D F, column-major.
  void write_root(const T* variance, T* root) const {
    for (int j = 0; j < c_; ++j) {
      const T deviation = sqrt(variance[j]);
      for (int k = 0; k < c_; ++k)
        root[k * c_ + j] = deviation * noise_.mixing_factor()[j * c_ + k];
    }
  }

  void to_states(const NoisePath<T>& path, int t, const T* noise, T* states) const {
    for (int i = 0; i < n_; ++i) {
      T sum = has_map_ ? T(0.0) : noise[i];
      for (int j = 0; has_map_ && j < c_; ++j) sum += path.map[t][i * c_ + j] * noise[j];
      states[i] = sum;
    }
  }

  /// M L, column-major.
  const T* weigh_factor(const NoisePath<T>& path, int t, const T* hessian, const T* gradient,
                        const T& theta) {
    T* weighted = scratch_[1];
    for (int k = 0; k < c_; ++k) {
      const T* column = path.factor[t] + k * n_;
      T along = 0.0;
      for (int i = 0; i < n_; ++i) along += gradient[i] * column[i];
      for (int i = 0; i < n_; ++i) {
        T sum = theta * along * gradient[i];
        for (int j = 0; j < n_; ++j) sum += hessian[i * n_ + j] * column[j];
        weighted[k * n_ + i] = sum;
      }
    }
    return weighted;
  }

  // tr(M dW) / 2 = <M L, dL> = <P, dg> + sum_j (g' P)_jj dD_j / D_j, for P = M L (D F)'.
  __attribute__((noinline)) void add_dense_gradient(const NoisePath<T>& path, int t,
                                                    const T* hessian, const T* gradient,
                                                    const T& theta, T* slope) {
    const T* weighted = weigh_factor(path, t, hessian, gradient, theta);
    T* root = scratch_[0];
    T* pull = scratch_[2];
    write_root(path.variance[t], root);
    for (int i = 0; i < n_; ++i) {
      for (int j = 0; j < c_; ++j) {
        T sum = 0.0;
        for (int k = 0; k < c_; ++k) sum += weighted[k * n_ + i] * root[k * c_ + j];
        pull[i * c_ + j] = sum;
      }
    }
    each_slope([&](int j, int input, int slot) {
      T sum = has_map_ ? T(0.0) : pull[j * (c_ + 1)];
      for (int i = 0; has_map_ && i < n_; ++i) sum += path.map[t][i * c_ + j] * pull[i * c_ + j];
      slope[input] += 0.5 * sum * path.variance_slope[t][slot] / path.variance[t][j];
    });
    const T* map_slope = map_slope_[t];
    for (int input = 0; map_varies_ && input < n_ + m_; ++input) {
      for (int i = 0; i < n_ * c_; ++i) slope[input] += pull[i] * *map_slope++;
    }
  }

  const Noise& noise_;
  Dynamics<T>& dynamics_;
  NoiseChannels<T> channels_;
  int n_;
  int m_;
  int c_;
  int horizon_;
  bool has_map_;
  bool has_mean_;
  bool is_diagonal_;
  bool map_varies_;
  bool varies_;
  bool wants_gradient_;
  bool has_gradient_;
  bool needs_map_slope_;
  Series<T> map_slope_;
  Series<T> scratch_;
};

}  // namespace d3roc::D3ROC_ISA
