// How deep each circle of a footprint lies in a convex polygon, as costs and constraints see it.
#pragma once

#include "d3roc/regions.hpp"
#include "kernels/simd/trigonometry.hpp"

namespace d3roc::D3ROC_ISA {

template <class T>
struct Contact {
  T depth;      ///< negative outside
  T slopes[3];  ///< of that, by the polygon's states

  /// Whether the robot came from `start` to x straight at the polygon, or not at all. On a flat
  /// side, nothing then shows the way round.
  MaskOf<T> is_head_on(const Polygon& polygon, const T* start, const T* x) const {
    const T dx = x[polygon.states[0]] - start[polygon.states[0]];
    const T dy = x[polygon.states[1]] - start[polygon.states[1]];
    return dx * slopes[0] + dy * slopes[1] >= 0.7 * sqrt(dx * dx + dy * dy);
  }
};

/// The signed distance from a point to the corners' outline, which runs anticlockwise.
template <class T>
class Clearance {
 public:
  Clearance(const double* corners, int count, const T& x, const T& y) {
    T least = kInfinity;
    T offset[2] = {0.0, 0.0};
    T edge[2] = {0.0, 1.0};
    MaskOf<T> is_at_corner = no_lanes<T>();
    MaskOf<T> is_outside = count < 3 ? !no_lanes<T>() : no_lanes<T>();
    for (int i = 0; i < count; ++i) {
      const double* from = corners + 2 * i;
      const double* to = i + 1 < count ? from + 2 : corners;
      const double ex = to[0] - from[0];
      const double ey = to[1] - from[1];
      const T px = x - from[0];
      const T py = y - from[1];
      const T along = count > 1 ? (px * ex + py * ey) * (1 / (ex * ex + ey * ey)) : T(0.0);
      const T share = clamp(along, 0, 1);
      const T dx = px - share * ex;
      const T dy = py - share * ey;
      const MaskOf<T> is_nearest = !(dx * dx + dy * dy >= least);
      least = select(is_nearest, dx * dx + dy * dy, least);
      offset[0] = select(is_nearest, dx, offset[0]);
      offset[1] = select(is_nearest, dy, offset[1]);
      if (count > 1) edge[0] = select(is_nearest, T(ex), edge[0]);
      if (count > 1) edge[1] = select(is_nearest, T(ey), edge[1]);
      is_at_corner =
          (is_nearest && (along <= T(0.0) || along >= T(1.0))) || (!is_nearest && is_at_corner);
      is_outside = is_outside || px * ey - py * ex > T(0.0);
    }
    distance = select(is_outside, sqrt(least), -sqrt(least));
    // Beside an edge the offset may be all rounding, so the edge gives the direction.
    const MaskOf<T> is_radial = is_at_corner && distance > T(0.0);
    const T scale = 1.0 / select(is_radial, distance, sqrt(edge[0] * edge[0] + edge[1] * edge[1]));
    outward[0] = scale * select(is_radial, offset[0], edge[1]);
    outward[1] = scale * select(is_radial, offset[1], -edge[0]);
  }

  T distance;
  T outward[2];
};

/// Past the end of its path, a polygon stays where it is.
inline const double* corners_at(const Polygon& polygon, int stage) {
  const int size = 2 * polygon.corner_count;
  const int last = static_cast<int>(polygon.corners.size()) - size;
  return polygon.corners.data() + (stage * size < last ? stage * size : last);
}

/// use(contact) for each circle.
template <class T, class Use>
void each_contact(const Polygon& polygon, int stage, const T* x, Use use) {
  const double* corners = corners_at(polygon, stage);
  const SinCos<T> heading = sin_cos(polygon.states.size() > 2 ? x[polygon.states[2]] : T(0.0));
  for (std::size_t at = 0; at < polygon.footprint.size(); at += 3) {
    const double* circle = &polygon.footprint[at];
    const T dx = circle[0] * heading.cos - circle[1] * heading.sin;
    const T dy = circle[0] * heading.sin + circle[1] * heading.cos;
    const Clearance<T> gap(corners, polygon.corner_count, x[polygon.states[0]] + dx,
                           x[polygon.states[1]] + dy);
    use(Contact<T>{polygon.radius + circle[2] - gap.distance,
                   {-gap.outward[0], -gap.outward[1], gap.outward[0] * dy - gap.outward[1] * dx}});
  }
}

}  // namespace d3roc::D3ROC_ISA
