// The depth to which each circle of a robot's footprint enters a convex polygon. It is negative
// outside. The inputs are the robot's two coordinates, and its heading if the footprint turns.
#include <cmath>

#include "functions/kinds.hpp"
#include "kernels/simd/trigonometry.hpp"
#include "model/footprint.hpp"
#include "model/outline.hpp"

namespace d3roc::detail {
namespace {

/// The signed distance from a point to an outline, and the direction in which that grows.
struct EdgeDistance {
  double distance;
  double outward[2];
};

// The corners run anticlockwise. One corner alone is a point.
EdgeDistance clearance_of(const double* corners, int count, double x, double y) {
  double least = baseline::kInfinity;
  double offset[2] = {0, 0};
  double edge[2] = {0, 1};
  bool is_at_corner = false;
  bool is_outside = count < 3;
  for (int i = 0; i < count; ++i) {
    const double* from = corners + 2 * i;
    const double* to = i + 1 < count ? from + 2 : corners;
    const double ex = to[0] - from[0];
    const double ey = to[1] - from[1];
    const double px = x - from[0];
    const double py = y - from[1];
    const double along = count > 1 ? (px * ex + py * ey) * (1 / (ex * ex + ey * ey)) : 0;
    const double share = baseline::clamp(along, 0, 1);
    const double dx = px - share * ex;
    const double dy = py - share * ey;
    is_outside = is_outside || px * ey - py * ex > 0;
    if (dx * dx + dy * dy >= least) continue;
    least = dx * dx + dy * dy;
    offset[0] = dx, offset[1] = dy;
    if (count > 1) edge[0] = ex, edge[1] = ey;
    is_at_corner = along <= 0 || along >= 1;
  }
  const double distance = is_outside ? std::sqrt(least) : -std::sqrt(least);
  // Beside an edge the offset may be all rounding, so the edge gives the direction.
  const bool is_radial = is_at_corner && distance > 0;
  const double scale =
      1 / (is_radial ? distance : std::sqrt(edge[0] * edge[0] + edge[1] * edge[1]));
  return {distance,
          {scale * (is_radial ? offset[0] : edge[1]), scale * (is_radial ? offset[1] : -edge[0])}};
}

// Whether the line of some edge has the point farther outside than `reach`. That takes no root.
bool is_beyond(const double* corners, int count, double x, double y, double reach) {
  for (int i = 0; i < count; ++i) {
    const double* from = corners + 2 * i;
    const double* to = i + 1 < count ? from + 2 : corners;
    const double ex = to[0] - from[0];
    const double ey = to[1] - from[1];
    const double outside = (x - from[0]) * ey - (y - from[1]) * ex;
    if (outside > 0 && outside * outside > reach * reach * (ex * ex + ey * ey)) return true;
  }
  return false;
}

class Polygon final : public Function {
 public:
  struct Shape {
    int corner_count;
    StageData corners;
    StageData center;  ///< from which the corners are counted
    StageData radius;  ///< by which the polygon is grown
  };

  Polygon(std::vector<int> states, Shape shape, const Footprint& footprint, Parameters parameters)
      : Function(footprint.size(), std::move(states), std::move(parameters)),
        shape_(std::move(shape)),
        footprint_(footprint.circles),
        extent_(footprint.extent) {}

  void evaluate(const Batch& batch) const override { write<false>(batch); }

  bool linearize(const Batch& batch) const override {
    write<true>(batch);
    return true;
  }

  void check_horizon(int horizon) const override {
    shape_.corners.check_horizon(horizon, "polygon");
    shape_.center.check_horizon(horizon, "center");
  }

  bool is_head_on(int /*stage*/, const double* /*parameters*/, const double* start,
                  const double* point, const double* gradient) const override {
    return came_straight_at(start, point, gradient);
  }

  std::optional<double> passing_line(int stage, const double* parameters, const double* across,
                                     double side) const override {
    const double* corner = shape_.corners.at(stage, parameters);
    const double* const center = shape_.center.at(stage, parameters);
    double farthest = -baseline::kInfinity;
    for (int i = 0; i < shape_.corner_count; ++i, corner += 2)
      farthest = std::max((center[0] + corner[0]) * across[0] + (center[1] + corner[1]) * across[1],
                          farthest);
    double half_width = 0;
    for (std::size_t at = 0; at < footprint_.size(); at += 3)
      half_width = std::max(footprint_[at + 2] - side * footprint_[at + 1], half_width);
    return farthest + *shape_.radius.at(stage, parameters) + half_width;
  }

 private:
  template <bool WithSlopes>
  void write(const Batch& batch) const {
    const bool turns = inputs().size() > 2;
    for (int i = 0; i < batch.size(); ++i) {
      const double* const corners = shape_.corners.at(batch, i);
      const double* const center = shape_.center.at(batch, i);
      const double radius = *shape_.radius.at(batch, i);
      const double x = batch.input(i, 0) - center[0];
      const double y = batch.input(i, 1) - center[1];
      const auto is_ignored = [&](double dx, double dy, double reach) {
        return batch.ignores_negatives() &&
               is_beyond(corners, shape_.corner_count, x + dx, y + dy, radius + reach);
      };
      for (int row = 0; row < rows(); ++row) batch.value(i, row) = 0;
      if (is_ignored(0, 0, extent_)) continue;
      const auto heading =
          turns ? baseline::sin_cos(batch.input(i, 2)) : baseline::SinCos<double>{0, 1};
      for (int row = 0; row < rows(); ++row) {
        const double* circle = &footprint_[3 * row];
        const double dx = circle[0] * heading.cos - circle[1] * heading.sin;
        const double dy = circle[0] * heading.sin + circle[1] * heading.cos;
        if (rows() > 1 && is_ignored(dx, dy, circle[2])) continue;
        const EdgeDistance gap = clearance_of(corners, shape_.corner_count, x + dx, y + dy);
        batch.value(i, row) = radius + circle[2] - gap.distance;
        if (!WithSlopes) continue;
        batch.slope(i, row, 0) = -gap.outward[0];
        batch.slope(i, row, 1) = -gap.outward[1];
        if (turns) batch.slope(i, row, 2) = gap.outward[0] * dy - gap.outward[1] * dx;
      }
    }
  }

  Shape shape_;
  std::vector<double> footprint_;  ///< (circles, 3): ahead, to the left and the radius
  double extent_;                  ///< of the footprint, from the robot's own point
};

}  // namespace

std::shared_ptr<Function> make_polygon(FieldReader& fields, const ModelShape& shape) {
  const std::vector<int> states = checked_states(fields.integers("states"), shape);
  const Footprint footprint(fields, states);
  const double radius = fields.number("radius");
  require(radius >= 0 && std::isfinite(radius), "radius must be finite and not negative");
  const int count = fields.integer("corner_count");
  require(count == 1 || count >= 3, "a polygon needs at least 3 corners");
  std::vector<double> corners = fields.numbers("corners");
  const std::size_t width = std::size_t{2} * count;
  require_size(corners, std::max(corners.size() / width, std::size_t{1}) * width, "polygon");
  orient_outlines(corners, count);

  const std::string name = fields.text("name");
  Parameters parameters;
  Polygon::Shape own{count,
                     {corners, width, "", parameters},
                     {fields.has("center") ? fields.numbers("center") : std::vector<double>(2), 2,
                      parameter_name(name, "center"), parameters, true},
                     {{radius}, 1, parameter_name(name, "radius"), parameters}};
  return std::make_shared<Polygon>(states, std::move(own), footprint, parameters);
}

}  // namespace d3roc::detail
