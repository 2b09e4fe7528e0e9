// A header of earlier releases. New programs include term.hpp.
#pragma once

#include "d3roc/compat/terms.hpp"
