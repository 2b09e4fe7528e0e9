// Eigen, in a namespace of its own for each instruction set, for the reason that lanes.hpp gives.
// This also keeps it apart from the Eigen of a program that embeds d3roc.
#pragma once

#include "kernels/simd/lanes.hpp"

#define D3ROC_JOIN_EXPANDED(a, b) a##b
#define D3ROC_JOIN(a, b) D3ROC_JOIN_EXPANDED(a, b)
#define Eigen D3ROC_JOIN(d3roc_eigen_, D3ROC_ISA)

#include <Eigen/Core>
