// The number types that every kernel is written over: `double`, and `Pack`, which holds one
// double for each value of theta being solved.
//
// Kernels are compiled once for each instruction set. The linker keeps a single copy of each
// inline function, so all of them live in a namespace named after the set.
#pragma once

#ifndef D3ROC_ISA
#define D3ROC_ISA baseline
#endif

#include <cmath>
#include <cstdint>
#include <limits>
#include <type_traits>

#if defined(__AVX2__)
#include <immintrin.h>
#endif

#define D3ROC_INLINED __attribute__((always_inline))
#define D3ROC_INLINE inline D3ROC_INLINED

namespace d3roc::D3ROC_ISA {

#if defined(__AVX512F__)
constexpr int kLanes = 8;
#elif defined(__AVX2__)
constexpr int kLanes = 4;
#else
constexpr int kLanes = 2;
#endif

constexpr double kInfinity = std::numeric_limits<double>::infinity();

using Doubles = double __attribute__((vector_size(8 * kLanes)));

struct Mask {
  decltype(Doubles{} < Doubles{}) bits;
};

struct Pack {
  Pack() = default;
  D3ROC_INLINE Pack(double value) : values(value - Doubles{}) {}  // implicit, like a number
  D3ROC_INLINE explicit Pack(Doubles raw) : values(raw) {}
  Doubles values;
};

// NOLINTBEGIN(bugprone-macro-parentheses)
#define D3ROC_ARITHMETIC(op)                                                           \
  D3ROC_INLINE Pack operator op(Pack a, Pack b) { return Pack(a.values op b.values); } \
  D3ROC_INLINE Pack& operator op## = (Pack & a, Pack b) { return a = a op b; }
#define D3ROC_COMPARISON(op) \
  D3ROC_INLINE Mask operator op(Pack a, Pack b) { return {a.values op b.values}; }
// NOLINTEND(bugprone-macro-parentheses)
D3ROC_ARITHMETIC(+)
D3ROC_ARITHMETIC(-)
D3ROC_ARITHMETIC(*)
D3ROC_ARITHMETIC(/)
D3ROC_COMPARISON(<)
D3ROC_COMPARISON(<=)
D3ROC_COMPARISON(>)
D3ROC_COMPARISON(>=)
D3ROC_COMPARISON(==)
D3ROC_COMPARISON(!=)
#undef D3ROC_ARITHMETIC
#undef D3ROC_COMPARISON

D3ROC_INLINE Pack operator-(Pack a) { return Pack(-a.values); }
D3ROC_INLINE Mask operator&&(Mask a, Mask b) { return {a.bits & b.bits}; }
D3ROC_INLINE Mask operator||(Mask a, Mask b) { return {a.bits | b.bits}; }
D3ROC_INLINE Mask operator!(Mask a) { return {~a.bits}; }

template <class T>
constexpr bool kIsPack = std::is_same_v<T, Pack>;
template <class T>
constexpr int kWidth = kIsPack<T> ? kLanes : 1;
template <class T>
using MaskOf = std::conditional_t<kIsPack<T>, Mask, bool>;

D3ROC_INLINE double select(bool mask, double yes, double no) { return mask ? yes : no; }
D3ROC_INLINE Pack select(Mask mask, Pack yes, Pack no) {
  return Pack(mask.bits ? yes.values : no.values);
}

D3ROC_INLINE double lane(double value, int /*index*/) { return value; }
D3ROC_INLINE double lane(const Pack& pack, int index) { return pack.values[index]; }
D3ROC_INLINE bool lane(bool mask, int /*index*/) { return mask; }
D3ROC_INLINE bool lane(const Mask& mask, int index) { return mask.bits[index] != 0; }
D3ROC_INLINE void set_lane(double& target, int /*index*/, double value) { target = value; }
D3ROC_INLINE void set_lane(Pack& target, int index, double value) { target.values[index] = value; }

D3ROC_INLINE bool any(bool mask) { return mask; }
D3ROC_INLINE bool any(Mask mask) {
#if defined(__AVX512F__)
  return _mm512_movepi64_mask(reinterpret_cast<__m512i>(mask.bits)) != 0;
#elif defined(__AVX2__)
  return _mm256_movemask_pd(reinterpret_cast<__m256d>(mask.bits)) != 0;
#else
  return (mask.bits[0] | mask.bits[1]) != 0;
#endif
}

/// Like the processor's own, these return `b` if either argument is NaN.
D3ROC_INLINE double min(double a, double b) { return a < b ? a : b; }
D3ROC_INLINE double max(double a, double b) { return a > b ? a : b; }
D3ROC_INLINE Pack min(Pack a, Pack b) {
#if defined(__AVX512F__)
  return Pack(_mm512_maskz_min_pd(0xFF, a.values, b.values));
#elif defined(__AVX2__)
  return Pack(_mm256_min_pd(a.values, b.values));
#else
  return select(a < b, a, b);
#endif
}
D3ROC_INLINE Pack max(Pack a, Pack b) {
#if defined(__AVX512F__)
  return Pack(_mm512_maskz_max_pd(0xFF, a.values, b.values));
#elif defined(__AVX2__)
  return Pack(_mm256_max_pd(a.values, b.values));
#else
  return select(a > b, a, b);
#endif
}

D3ROC_INLINE double sqrt(double a) { return std::sqrt(a); }
D3ROC_INLINE Pack sqrt(Pack a) {
  for (int i = 0; i < kLanes; ++i) a.values[i] = std::sqrt(a.values[i]);
  return a;
}

template <class T>
struct Four {
  T a, b, c, d;
};

/// Four entries from table[index] on, for an index that is a whole number.
D3ROC_INLINE Four<double> load_four(const double* table, double index) {
  const double* row = table + static_cast<int>(index);
  return {row[0], row[1], row[2], row[3]};
}
D3ROC_INLINE Four<Pack> load_four(const double* table, Pack index) {
  using Indices = int __attribute__((vector_size(4 * kLanes)));
  const auto whole = __builtin_convertvector(index.values, Indices);
#if defined(__AVX512F__)
  // Loading rows and transposing them is several times faster than gather instructions.
  const auto two_rows = [&](int low, int high) {
    return _mm512_insertf64x4(_mm512_castpd256_pd512(_mm256_loadu_pd(table + whole[low])),
                              _mm256_loadu_pd(table + whole[high]), 1);
  };
  const __m512d rows[] = {two_rows(0, 2), two_rows(1, 3), two_rows(4, 6), two_rows(5, 7)};
  const __m512d even[] = {_mm512_unpacklo_pd(rows[0], rows[1]),
                          _mm512_unpacklo_pd(rows[2], rows[3])};
  const __m512d odd[] = {_mm512_unpackhi_pd(rows[0], rows[1]),
                         _mm512_unpackhi_pd(rows[2], rows[3])};
  return {Pack(_mm512_shuffle_f64x2(even[0], even[1], 0x88)),
          Pack(_mm512_shuffle_f64x2(odd[0], odd[1], 0x88)),
          Pack(_mm512_shuffle_f64x2(even[0], even[1], 0xDD)),
          Pack(_mm512_shuffle_f64x2(odd[0], odd[1], 0xDD))};
#elif defined(__AVX2__)
  const auto two_halves = [&](int low, int high, int offset) {
    return _mm256_loadu2_m128d(table + whole[high] + offset, table + whole[low] + offset);
  };
  const __m256d halves[] = {two_halves(0, 2, 0), two_halves(1, 3, 0), two_halves(0, 2, 2),
                            two_halves(1, 3, 2)};
  return {Pack(_mm256_unpacklo_pd(halves[0], halves[1])),
          Pack(_mm256_unpackhi_pd(halves[0], halves[1])),
          Pack(_mm256_unpacklo_pd(halves[2], halves[3])),
          Pack(_mm256_unpackhi_pd(halves[2], halves[3]))};
#else
  const auto column = [&](int offset) {
    Doubles values{};
    for (int i = 0; i < kLanes; ++i) values[i] = table[whole[i] + offset];
    return Pack(values);
  };
  return {column(0), column(1), column(2), column(3)};
#endif
}

template <class T>
D3ROC_INLINE T abs(T a) {
  return max(-a, a);
}
/// Keeps NaN, so that a failure is not mistaken for a saturated control.
template <class T>
D3ROC_INLINE T clamp(T value, double lower, double upper) {
  return min(T(upper), max(T(lower), value));
}
template <class T>
D3ROC_INLINE MaskOf<T> is_finite(T a) {
  return abs(a) < T(kInfinity);
}
template <class T>
D3ROC_INLINE MaskOf<T> no_lanes() {
  return MaskOf<T>{};
}

}  // namespace d3roc::D3ROC_ISA
