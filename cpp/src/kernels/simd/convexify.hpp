// Eigenvalues, and the nearest positive semi-definite matrix, by Jacobi rotations: they need no
// branch that differs between lanes, and no memory beyond the arguments.
#pragma once

#include "kernels/simd/storage.hpp"

namespace d3roc::D3ROC_ISA {

template <class T>
using Square = View<T, kDynamic, kDynamic>;

/// Whether some lane has negative curvature beyond rounding. Destroys `a`.
template <class T>
bool is_indefinite(Square<T>& a) {
  T largest = 0.0;
  for (int j = 0; j < a.rows(); ++j) largest = max(abs(a(j, j)), largest);
  const T slack = 1e-13 * largest + 1e-300;
  for (int j = 0; j < a.rows(); ++j) {
    const T pivot = a(j, j) + slack;
    if (any(pivot <= T(0.0))) return true;
    for (int k = j + 1; k < a.rows(); ++k) {
      if (!any(a(k, j) != T(0.0))) continue;
      const T factor = a(k, j) / pivot;
      for (int i = k; i < a.rows(); ++i) a(i, k) -= a(i, j) * factor;
    }
  }
  return false;
}

/// Zeroes a(p, q) by a rotation, which `vectors` accumulates. False if it was negligible already.
template <class T>
bool rotate_away(Square<T>& a, Square<T>& vectors, int p, int q, double accuracy) {
  const T off = a(p, q);
  const MaskOf<T> matters = abs(off) > accuracy * (abs(a(p, p)) + abs(a(q, q))) + 1e-300;
  if (!any(matters)) return false;
  const T gap = 0.5 * (a(q, q) - a(p, p));
  const T root = sqrt(gap * gap + off * off);
  const T tangent = select(matters, off / select(gap < T(0.0), gap - root, gap + root), T(0.0));
  const T cosine = 1.0 / sqrt(1.0 + tangent * tangent);
  const T sine = tangent * cosine;
  const auto turn = [&](T& first, T& second) {
    const T old = first;
    first = cosine * old - sine * second;
    second = sine * old + cosine * second;
  };
  for (int i = 0; i < a.rows(); ++i) turn(a(i, p), a(i, q));
  for (int i = 0; i < a.rows(); ++i) turn(a(p, i), a(q, i));
  for (int i = 0; i < a.rows(); ++i) turn(vectors(i, p), vectors(i, q));
  return true;
}

/// Leaves the eigenvalues of a symmetric matrix on its diagonal, and the eigenvectors in `vectors`.
template <class T>
void diagonalize(Square<T>& a, Square<T>& vectors, double accuracy = 1e-14) {
  constexpr int kMaxSweeps = 30;
  for (int j = 0; j < a.rows(); ++j) {
    for (int i = 0; i < a.rows(); ++i) vectors(i, j) = i == j ? 1.0 : 0.0;
  }
  bool rotated = true;
  for (int sweep = 0; rotated && sweep < kMaxSweeps; ++sweep) {
    rotated = false;
    for (int p = 0; p < a.rows(); ++p) {
      for (int q = p + 1; q < a.rows(); ++q)
        rotated = rotate_away(a, vectors, p, q, accuracy) || rotated;
    }
  }
}

/// Sets the negative eigenvalues of a symmetric matrix to zero, and returns whether it had any.
/// `scratch` holds two such matrices.
template <class T>
bool convexify(T* matrix, int size, T* scratch, double accuracy = 1e-14) {
  Square<T> target{matrix, size, size};
  Square<T> a{scratch, size, size};
  Square<T> vectors{scratch + size * size, size, size};
  const auto start_over = [&] {
    for (int i = 0; i < size * size; ++i) scratch[i] = matrix[i];
  };
  start_over();
  if (!is_indefinite(a)) return false;
  start_over();
  diagonalize(a, vectors, accuracy);
  for (int k = 0; k < size; ++k) {
    const T negative = min(T(0.0), a(k, k));
    for (int j = 0; j < size && any(negative < T(0.0)); ++j) {
      for (int i = 0; i < size; ++i) target(i, j) -= negative * (vectors(i, k) * vectors(j, k));
    }
  }
  return true;
}

}  // namespace d3roc::D3ROC_ISA
