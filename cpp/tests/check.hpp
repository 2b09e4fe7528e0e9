#pragma once

#include <cstdio>

inline int failed_checks = 0;

/// It allocates nothing, so it may be called where allocations are counted.
inline void check(bool holds, const char* what) {
  if (!holds) std::printf("FAILED: %s\n", what);
  failed_checks += holds ? 0 : 1;
}

/// For `main` to return.
inline int report_checks() {
  std::printf("%d failed\n", failed_checks);
  return failed_checks == 0 ? 0 : 1;
}
