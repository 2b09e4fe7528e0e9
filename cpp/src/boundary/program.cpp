#include "boundary/program.hpp"

#include <algorithm>
#include <array>
#include <cstdint>
#include <cstring>
#include <map>
#include <tuple>
#include <utility>

namespace d3roc::detail {
namespace {

// Steps are reordered only within a window, since a wider one keeps more values out of the cache.
constexpr int kWindow = 256;

struct Value {
  Operation operation;
  std::array<int, 3> operands{};
  double constant = 0;
  int uses = 0;
  int slot = 0;

  bool is_computed() const {
    return operation != Operation::kConst && operation != Operation::kInput;
  }
};

std::uint64_t pack(std::uint64_t low, std::uint64_t high) {
  return sizeof(double) * (low | high << 32U);
}

class Compiler {
 public:
  Program compile(const std::vector<Instruction>& instructions, int registers) {
    trace(instructions, registers);
    fuse_products_into_sums();
    emit(schedule());
    return std::move(program_);
  }

 private:
  int constant(double number) {
    std::uint64_t bits = 0;
    std::memcpy(&bits, &number, sizeof bits);
    const auto [entry, is_new] = constants_.try_emplace(bits, static_cast<int>(values_.size()));
    if (is_new) values_.push_back({Operation::kConst, {}, number});
    return entry->second;
  }

  int append(Operation operation, int a, int b, int c) {
    for (const int operand : {a, b, c}) ++values_[operand].uses;
    values_.push_back({operation, {a, b, c}});
    return static_cast<int>(values_.size()) - 1;
  }

  int lower(Operation operation, int a, int b) {
    constexpr Operation kFused = Program::kMultiplyAdd;
    switch (operation) {
      case Operation::kAdd: return append(kFused, a, one_, b);
      case Operation::kSub: return append(kFused, b, constant(-1), a);
      case Operation::kMul: return append(kFused, a, b, nothing_);
      case Operation::kNeg: return append(kFused, a, constant(-1), nothing_);
      case Operation::kSq: return append(kFused, a, a, nothing_);
      case Operation::kTwice: return append(kFused, a, constant(2), nothing_);
      default: return append(operation, a, b, nothing_);
    }
  }

  // Gives every result a name of its own. Until `emit`, a transfer's slot is such a name.
  void trace(const std::vector<Instruction>& instructions, int registers) {
    std::vector<int> held(registers, nothing_);
    for (const auto& [operation, target, first, second, number] : instructions) {
      if (operation == Operation::kOutput) {
        ++values_[held[first]].uses;
        program_.outputs.push_back({target, second, held[first]});
      } else if (operation == Operation::kInput) {
        held[target] = static_cast<int>(values_.size());
        values_.push_back({operation});
        program_.inputs.push_back({first, second, held[target]});
      } else if (operation == Operation::kLookUp) {
        held[target] = append(operation, held[first], constant(number), nothing_);
      } else {
        held[target] = operation == Operation::kConst ? constant(number)
                                                      : lower(operation, held[first], held[second]);
      }
    }
  }

  void fuse_products_into_sums() {
    const auto is_private_product = [&](int index) {
      const Value& value = values_[index];
      return value.operation == Program::kMultiplyAdd && value.operands[2] == nothing_ &&
             value.uses == 1;
    };
    for (Value& sum : values_) {
      auto& [a, b, c] = sum.operands;
      if (sum.operation != Program::kMultiplyAdd || b != one_) continue;
      if (is_private_product(c)) std::swap(a, c);
      if (!is_private_product(a)) continue;
      Value& product = values_[a];
      product.uses = 0;
      a = product.operands[0];
      b = product.operands[1];
    }
  }

  // By depth, so that neighbours do not wait for each other, and then by operation.
  std::vector<int> schedule() const {
    std::vector<int> order;
    std::vector<std::tuple<int, int, Operation>> rank(values_.size(), {-1, 0, Operation::kConst});
    for (int i = 0; i < static_cast<int>(values_.size()); ++i) {
      if (!values_[i].is_computed() || values_[i].uses == 0) continue;
      const int window = static_cast<int>(order.size()) / kWindow;
      int depth = 0;
      for (const int operand : values_[i].operands) {
        const auto [its_window, its_depth, its_operation] = rank[operand];
        if (its_window == window) depth = std::max(depth, its_depth + 1);
      }
      rank[i] = {window, depth, values_[i].operation};
      order.push_back(i);
    }
    std::stable_sort(order.begin(), order.end(), [&](int a, int b) { return rank[a] < rank[b]; });
    return order;
  }

  void emit(const std::vector<int>& order) {
    for (const auto& [bits, index] : constants_) {
      values_[index].slot = program_.registers++;
      program_.constants.push_back(values_[index].constant);
    }
    for (auto& input : program_.inputs)
      input.slot = values_[input.slot].slot = program_.registers++;
    std::vector<int> free;
    for (const int index : order) {
      Value& value = values_[index];
      for (const int operand : value.operands) {
        Value& used = values_[operand];
        if (--used.uses == 0 && used.is_computed()) free.push_back(used.slot);
      }
      if (free.empty()) free.push_back(program_.registers++);
      value.slot = free.back();
      free.pop_back();
      const auto [a, b, c] = value.operands;
      program_.steps.push_back(
          {pack(value.slot, values_[a].slot), pack(values_[b].slot, values_[c].slot)});
      if (program_.runs.empty() || program_.runs.back().operation != value.operation) {
        program_.runs.push_back({value.operation, 0});
      }
      ++program_.runs.back().steps;
    }
    for (auto& output : program_.outputs) output.slot = values_[output.slot].slot;
  }

  std::vector<Value> values_;
  std::map<std::uint64_t, int> constants_;
  int nothing_ = constant(-0.0);  // unlike +0, adding it keeps the sign of a zero
  int one_ = constant(1);
  Program program_;
};

}  // namespace

Program compile(const std::vector<Instruction>& instructions, int registers) {
  return Compiler().compile(instructions, registers);
}

}  // namespace d3roc::detail
