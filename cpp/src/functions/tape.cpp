// A general function, given as tapes of (x, u, parameters, multipliers): its value (rows), its
// Jacobian (rows, n + m), and the Hessian (n + m, n + m) of multipliers' h.
#include <cmath>

#include "functions/kinds.hpp"
#include "kernels/model/geometry.hpp"
#include "kernels/model/interpreter.hpp"
#include "kernels/simd/storage.hpp"

namespace d3roc::detail {
namespace {

struct Tapes {
  Tape value;
  Tape jacobian;
  Tape curvature;
};

class TapedFunction final : public Function {
 public:
  TapedFunction(int rows, std::vector<int> inputs, Parameters parameters, Tapes tapes,
                bool only_at_end)
      : Function(rows, std::move(inputs), std::move(parameters)),
        tapes_(std::move(tapes)),
        n_(tapes_.value.input_sizes()[0]),
        size_(n_ + tapes_.value.input_sizes()[1]),
        only_at_end_(only_at_end) {}

  std::unique_ptr<FunctionWorkspace> make_workspace() const override {
    auto own = std::make_unique<Workspace>();
    own->point.resize(size_);
    own->multipliers.resize(rows());
    own->results.resize(std::size_t{1} * std::max(rows(), size_) * size_);
    own->registers.resize(std::max(
        {tapes_.value.registers(), tapes_.jacobian.registers(), tapes_.curvature.registers()}));
    return own;
  }

  void evaluate(const Batch& batch) const override {
    for (int i = 0; i < batch.size(); ++i) {
      const double* const values = run(tapes_.value, batch, i, load(batch, i));
      for (int row = 0; row < rows(); ++row) batch.value(i, row) = values[row];
    }
  }

  bool linearize(const Batch& batch) const override {
    evaluate(batch);
    for (int i = 0; i < batch.size(); ++i) {
      const double* const slopes = differentiate(tapes_.jacobian, batch, i, rows() * size_);
      for (int row = 0; row < rows(); ++row) {
        int j = 0;
        for (const int input : inputs()) batch.slope(i, row, j++) = slopes[row * size_ + input];
      }
    }
    return true;
  }

  bool has_curvature() const override { return !tapes_.curvature.is_constant(); }

  void write_curvature(const Batch& batch, const double* multipliers,
                       double* hessian) const override {
    std::copy_n(multipliers, rows(), workspace_of(batch).multipliers.data());
    const double* const whole = differentiate(tapes_.curvature, batch, 0, size_ * size_);
    for (const int row : inputs()) {
      for (const int column : inputs()) *hessian++ = whole[row * size_ + column];
    }
  }

  bool applies_only_at_end() const override { return only_at_end_; }

 private:
  struct Workspace : FunctionWorkspace {
    std::vector<double> point;
    std::vector<double> multipliers;
    std::vector<double> results;
    std::vector<double> registers;
  };

  static Workspace& workspace_of(const Batch& batch) {
    return static_cast<Workspace&>(*batch.workspace());
  }

  // Returns the whole (x, u).
  double* load(const Batch& batch, int i) const {
    double* const point = workspace_of(batch).point.data();
    int j = 0;
    for (const int input : inputs()) point[input] = batch.input(i, j++);
    return point;
  }

  const double* run(const Tape& tape, const Batch& batch, int i, const double* point) const {
    Workspace& own = workspace_of(batch);
    const double* arguments[] = {point, point + n_, batch.parameters(i), own.multipliers.data()};
    double* const results = own.results.data();
    baseline::run_tape(tape, arguments, &results, own.registers.data());
    return results;
  }

  // On a kink, such as that of a norm at rest, the derivative is taken just beside it.
  const double* differentiate(const Tape& tape, const Batch& batch, int i, int count) const {
    double* const point = load(batch, i);
    const double* const results = run(tape, batch, i, point);
    if (std::isfinite(baseline::row_times(results, results, count))) return results;
    run(tape, batch, i, baseline::point_beside(point, size_, point));
    std::fill_n(point, size_, 0.0);
    return results;
  }

  Tapes tapes_;
  int n_;
  int size_;
  bool only_at_end_;
};

}  // namespace

std::shared_ptr<Function> make_tape(FieldReader& fields, const ModelShape& shape) {
  const int n = shape.states;
  const int size = n + shape.controls;
  const int rows = fields.integer("rows");
  require(rows > 0 && rows <= 1000, "a constraint must have 1 to 1000 rows");
  Parameters parameters{fields.texts("parameter_names"), fields.numbers("parameter_values")};
  Tapes tapes{fields.tape("value"), fields.tape("jacobian"), fields.tape("curvature")};
  const std::vector<int> sizes{n, shape.controls, parameters.size(), rows};
  tapes.value.require_sizes(sizes, {rows}, "a constraint");
  tapes.jacobian.require_sizes(sizes, {rows * size}, "a constraint's Jacobian");
  tapes.curvature.require_sizes(sizes, {size * size}, "a constraint's Hessian");
  std::vector<int> inputs;
  for (int i = 0; i < size; ++i) {
    if (tapes.value.reads(i < n ? 0 : 1, i < n ? i : i - n)) inputs.push_back(i);
  }
  return std::make_shared<TapedFunction>(rows, inputs, std::move(parameters), std::move(tapes),
                                         fields.integer("only_at_end") != 0);
}

}  // namespace d3roc::detail
