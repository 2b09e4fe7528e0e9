// Tapes in saved files.
#pragma once

#include "d3roc/tape.hpp"
#include "support/archive.hpp"

namespace d3roc::detail {

void transfer(Archive& archive, Instruction& step);
void transfer(Archive& archive, Tape& tape);

}  // namespace d3roc::detail
