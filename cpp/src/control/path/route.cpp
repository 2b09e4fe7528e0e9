#include "control/path/course.hpp"

namespace d3roc {

Route::Route(const Problem& problem, const Path& path) : Route(with_headings(problem, path, {})) {}

Route Route::with_headings(const Problem& problem, const Path& path,
                           const std::vector<double>& headings) {
  Route route;
  route.course_ =
      std::make_shared<detail::Course>(problem, detail::Itinerary(problem, path, headings));
  return route;
}

double Route::length() const { return course_->length(); }
std::uint64_t Route::id() const { return course_->id(); }
bool Route::fits(const Problem& problem) const { return course_->fits(problem); }
const double* Route::start() const { return course_->start(); }
double Route::find(const double* x) const { return course_->find(x); }

double Route::follow(double progress, const double* x, double elapsed) const {
  return course_->follow(progress, x, elapsed);
}

void Route::write_references(const Problem& problem, double progress, const double* x, int stages,
                             double* reference, double* u_reference) const {
  course_->write_references(problem, progress, x, stages, reference, u_reference);
}

}  // namespace d3roc
