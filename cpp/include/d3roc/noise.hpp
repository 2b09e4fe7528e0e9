// The reference distribution: w ~ N(mean(z), D(z) C D(z)) for z = (x, u), with D diagonal.
#pragma once

#include <cstddef>
#include <cstdint>
#include <optional>
#include <string>
#include <vector>

namespace d3roc {

/// A posterior over a few centres. With k the squared-exponential kernel (unit height) between a
/// point and the centres, its mean is offset + weights' k and its variance
/// prior_variance - |projection k|^2.
struct GaussianProcess {
  double offset = 0;
  double prior_variance = 0;
  std::vector<double> length_scales = {};  ///< (inputs)
  std::vector<double> centers = {};        ///< (inputs, centres)
  std::vector<double> weights = {};        ///< (centres)
  std::vector<double> projection = {};     ///< (rank, centres)
};

/// How a channel's `spread` process gives a variance.
enum class Link : std::uint8_t {
  kLinear,  ///< its mean, bent smoothly to stay above `floor`
  kLog,     ///< the posterior expectation of its exponential, plus `floor`
};

/// A persistent part b of a component: w = mean + b + e, and b becomes rho b + kappa e. The
/// variance and the KL ball are then those of the innovation e.
struct Memory {
  double rho = 0;
  double kappa = 0;  ///< zero for white noise
};

/// One component of the noise.
struct NoiseChannel {
  std::vector<int> inputs = {};    ///< positions in z
  std::vector<int> periodic = {};  ///< for each input, 1 if it is an angle
  Link link = Link::kLinear;
  double floor = 0;
  GaussianProcess spread = {1.0};
  /// The learned bias. Its posterior variance is added to the channel's.
  std::optional<GaussianProcess> mean = {};
  Memory memory = {};
};

/// A channel of one or two inputs, resampled as a uniform cubic B-spline so that a solve pays for
/// 4 or 16 numbers and not for a kernel matrix. A constant channel has no axes and one number; one
/// that is evaluated directly has neither.
struct SplineTable {
  struct Axis {
    double origin = 0;  ///< where knot 0 lies
    double inverse_spacing = 0;
    int knots = 0;
  };
  std::vector<Axis> axes;
  std::vector<double> variance;
  std::vector<double> mean;
};

/// What the noise was learned on, so that it is not paired with another model by mistake.
struct NoiseLabels {
  int states = 0;  ///< zero if the noise fits any model of its size
  int controls = 0;
  std::vector<std::string> names = {};  ///< of z, or empty
  std::string frame = {};               ///< "world", "body", "custom", or empty if unknown
  double dt = 0;                        ///< zero if unknown
};

/// Immutable, and so safe to share between threads.
class Noise {
 public:
  /// `mixing` is C, positive semi-definite: the correlation, or the whole covariance when the
  /// channels have unit variance.
  Noise(std::vector<NoiseChannel> channels, std::vector<double> mixing, NoiseLabels labels);
  /// Constant noise of the given (size, size) covariance, which may be singular.
  static Noise stationary(int size, std::vector<double> covariance,
                          const std::vector<double>& mean = {}, NoiseLabels labels = {});

  int size() const { return static_cast<int>(channels_.size()); }
  const std::vector<NoiseChannel>& channels() const { return channels_; }
  const std::vector<SplineTable>& tables() const { return tables_; }
  const std::vector<double>& mixing() const { return mixing_; }
  /// F with F F' = C.
  const std::vector<double>& mixing_factor() const { return mixing_factor_; }
  const NoiseLabels& labels() const { return labels_; }
  bool is_diagonal() const { return is_diagonal_; }
  bool has_mean() const { return has_mean_; }
  bool has_memory() const { return has_memory_; }
  /// One more than the last position in z that any channel reads.
  int input_extent() const { return input_extent_; }

  /// Writes the mean and the diagonal of D^2, each (count, size), for z of shape (count, width).
  void evaluate(const double* z, std::size_t count, int width, double* mean,
                double* variance) const;

 private:
  std::vector<NoiseChannel> channels_;
  std::vector<SplineTable> tables_;
  std::vector<double> mixing_;
  std::vector<double> mixing_factor_;
  NoiseLabels labels_;
  bool is_diagonal_ = true;
  bool has_mean_ = false;
  bool has_memory_ = false;
  int input_extent_ = 0;
};

}  // namespace d3roc
