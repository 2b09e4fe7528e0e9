// A header of earlier releases. New programs include filter.hpp.
#pragma once

#include "d3roc/filter.hpp"
#include "d3roc/problem.hpp"
