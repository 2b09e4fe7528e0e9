// Everything that a program needs to run a controller.
#pragma once

#include "d3roc/controller.hpp"
#include "d3roc/controller_file.hpp"
#include "d3roc/divergence.hpp"
#include "d3roc/filter.hpp"
#include "d3roc/isa.hpp"
#include "d3roc/noise_file.hpp"
#include "d3roc/path.hpp"
#include "d3roc/problem.hpp"
