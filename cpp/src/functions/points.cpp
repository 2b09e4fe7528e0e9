#include "functions/points.hpp"

#include <cmath>

#include "functions/kinds.hpp"

namespace d3roc::detail {
namespace {

constexpr int kMostCapacity = 10'000'000;
// Times the robot's extent. Nothing farther away bears on a plan.
constexpr double kSight = 1000;
// Times a circle's touching distance: how far a second point is looked for. That search is slow.
constexpr double kSecondSight = 1.3;

}  // namespace

PointObstacles::PointObstacles(std::vector<int> states, Shape shape)
    : Function(2 * shape.footprint.size(), std::move(states)), shape_(std::move(shape)) {}

const PointObstacles* PointObstacles::of(const Function& function) {
  return dynamic_cast<const PointObstacles*>(&function);
}

std::shared_ptr<const Function> PointObstacles::reading(std::shared_ptr<const Live> live) const {
  Shape own = shape_;
  own.live = std::move(live);
  return std::make_shared<PointObstacles>(inputs(), std::move(own));
}

const PointCloud& PointObstacles::cloud() const {
  return shape_.live && shape_.live->is_given ? shape_.live->cloud : *shape_.cloud;
}

double PointObstacles::clearance(double x, double y, double heading, double enough) const {
  const double cos = std::cos(heading);
  const double sin = std::sin(heading);
  for (int i = 0; i < shape_.footprint.size(); ++i) {
    const double* circle = &shape_.footprint.circles[std::size_t{3} * i];
    const double touching = shape_.radius + circle[2];
    const double within = touching + enough;
    const double distance = cloud()
                                .nearest(x + circle[0] * cos - circle[1] * sin,
                                         y + circle[0] * sin + circle[1] * cos, within)
                                .distance;
    if (distance < within) enough = distance - touching;
  }
  return enough;
}

void PointObstacles::evaluate(const Batch& batch) const { write(batch, false); }

bool PointObstacles::linearize(const Batch& batch) const {
  write(batch, true);
  return true;
}

bool PointObstacles::is_head_on(int /*stage*/, const double* /*parameters*/, const double* start,
                                const double* point, const double* gradient) const {
  return came_straight_at(start, point, gradient);
}

void PointObstacles::write(const Batch& batch, bool with_slopes) const {
  const bool turns = inputs().size() > 2;
  const bool needs_gaps = !batch.ignores_negatives();
  for (int i = 0; i < batch.size(); ++i) {
    const double cos = turns ? std::cos(batch.input(i, 2)) : 1;
    const double sin = turns ? std::sin(batch.input(i, 2)) : 0;
    for (int row = 0; row < rows(); row += 2) {
      const double* circle = &shape_.footprint.circles[std::size_t{3} * row / 2];
      const double dx = circle[0] * cos - circle[1] * sin;
      const double dy = circle[0] * sin + circle[1] * cos;
      const double x = batch.input(i, 0) + dx;
      const double y = batch.input(i, 1) + dy;
      const double touching = shape_.radius + circle[2];
      const double sight = needs_gaps ? kSight * extent() : touching;
      const PointCloud::Offset first = cloud().nearest(x, y, sight);
      const double within = std::min(kSecondSight * touching, sight);
      const PointCloud::Offset gaps[] = {first, first.distance < within
                                                    ? cloud().nearest_elsewhere(x, y, within, first)
                                                    : PointCloud::Offset{first.distance}};
      for (int k = 0; k < 2; ++k) {
        batch.value(i, row + k) = touching - gaps[k].distance;
        if (!with_slopes) continue;
        batch.slope(i, row + k, 0) = -gaps[k].x;
        batch.slope(i, row + k, 1) = -gaps[k].y;
        if (turns) batch.slope(i, row + k, 2) = gaps[k].x * dy - gaps[k].y * dx;
      }
    }
  }
}

std::shared_ptr<Function> make_points(FieldReader& fields, const ModelShape& shape) {
  const std::vector<int> states = checked_states(fields.integers("states"), shape);
  PointObstacles::Shape own{
      {fields, states}, fields.number("radius"), fields.integer("capacity"), {}};
  require(own.radius >= 0 && std::isfinite(own.radius), "radius must be finite and not negative");
  require(own.capacity > 0 && own.capacity <= kMostCapacity,
          "capacity must be from 1 to ten million");
  const std::vector<double> points = fields.numbers("points");
  require(points.size() % 2 == 0, "points must have two coordinates each");
  const auto count = static_cast<int>(points.size() / 2);
  const auto cloud = std::make_shared<PointCloud>(std::min(count, own.capacity));
  cloud->assign(points.data(), count);
  own.cloud = cloud;
  const auto made = std::make_shared<PointObstacles>(states, std::move(own));
  require(made->thickness() > 0, "point obstacles need a radius, or a footprint that has one");
  return made;
}

}  // namespace d3roc::detail
