// Where things lie in the solver's vectors.
//
//   z      = (x, commands, u)      a stage's point. The commands are those sent last, oldest first.
//   state  = (x, commands)         what controls move, of size n
//   value  = (x, commands, b)      what the value function depends on, of size n + k
//
// b, the persistent part of the noise, is no part of z: no control moves it, so its nominal path is
// known in advance.
#pragma once

#include <vector>

#include "d3roc/problem.hpp"

namespace d3roc::detail {

struct Layout {
  explicit Layout(const Problem& problem);
  Layout(const Layout&) = delete;
  Layout& operator=(const Layout&) = delete;
  ~Layout();

  /// From a position in the model's own (x, u) to one in z, for the control that acts.
  int acting_slot(int input) const { return input < states ? input : input - states + acting; }
  /// The same for the command that is sent.
  int command_slot(int input) const { return input < states ? input : input - states + n; }
  /// The gains that a plan has beyond those on x, for each control.
  int inner() const { return n + k - states; }

  int states;  ///< of the model
  int m;
  int n;
  int c;                        ///< components of the noise
  int acting;                   ///< where the control that acts lies in z
  int latest;                   ///< where the command before u lies, if one is kept
  std::vector<int> remembered;  ///< the components that have a place in b
  int k;
  int parameters;
  /// Where the parameters of the costs and of the constraints start. The model's come first.
  int cost_parameters;
  int constraint_parameters;
  bool is_constrained;  ///< by more than the plain limits on the controls
};

}  // namespace d3roc::detail
