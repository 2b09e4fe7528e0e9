// The passes over the horizon behind one interface, so that only they are compiled for each size.
#pragma once

#include <memory>

#include "kernels/ddp/workspace.hpp"

namespace d3roc::D3ROC_ISA {

template <class T>
struct BackwardResult {
  T promised;          ///< the fall in risk that a full step would bring on the local model
  T premium;           ///< what `Passes::premium` gives for the nominal trajectory
  T spread_premium;    ///< the log-determinant part of the risk
  MaskOf<T> broke;     ///< theta is past breakdown
  MaskOf<T> singular;  ///< a control Hessian was not positive definite
};

template <class T>
class Passes {
 public:
  Passes() = default;
  Passes(const Passes&) = delete;
  Passes& operator=(const Passes&) = delete;
  virtual ~Passes() = default;

  virtual void start(const Start& start) = 0;
  /// Only for a single theta.
  virtual void place(const Start& start) = 0;
  virtual void trial(const T& length) = 0;
  virtual void expand() = 0;
  virtual BackwardResult<T> backward() = 0;
  virtual T premium(const Trajectory<T>& path) = 0;
};

template <class T>
std::unique_ptr<Passes<T>> make_passes(Workspace<T>& workspace);

}  // namespace d3roc::D3ROC_ISA
