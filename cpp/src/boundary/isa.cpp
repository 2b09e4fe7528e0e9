#include "d3roc/isa.hpp"

#include <atomic>
#include <cstdlib>
#include <stdexcept>

#include "boundary/kernel_table.hpp"

namespace d3roc {
namespace baseline {
extern const detail::KernelTable kTable;
}
#ifdef D3ROC_X86_KERNELS
namespace avx2 {
extern const detail::KernelTable kTable;
}
namespace avx512 {
extern const detail::KernelTable kTable;
}
#endif

namespace {

std::vector<const detail::KernelTable*> supported_tables() {
  std::vector<const detail::KernelTable*> tables{&baseline::kTable};
#ifdef D3ROC_X86_KERNELS
  __builtin_cpu_init();
  if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return tables;
  tables.push_back(&avx2::kTable);
  if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
      __builtin_cpu_supports("avx512vl")) {
    tables.push_back(&avx512::kTable);
  }
#endif
  return tables;
}

const detail::KernelTable* find_table(const std::string& name) {
  std::string offered;
  for (const detail::KernelTable* table : supported_tables()) {
    if (name == table->name) return table;
    offered += std::string(offered.empty() ? "" : ", ") + table->name;
  }
  throw std::invalid_argument("the instruction set '" + name +
                              "' (from D3ROC_ISA or set_instruction_set) is not available here; "
                              "choose from " +
                              offered);
}

std::atomic<const detail::KernelTable*> chosen{nullptr};

}  // namespace

const detail::KernelTable& detail::kernels() {
  if (chosen.load() == nullptr) {
    const char* forced = std::getenv("D3ROC_ISA");
    chosen = forced && *forced ? find_table(forced) : supported_tables().back();
  }
  return *chosen.load();
}

std::vector<std::string> instruction_sets() {
  std::vector<std::string> names;
  for (const detail::KernelTable* table : supported_tables()) names.emplace_back(table->name);
  return names;
}

std::string instruction_set() { return detail::kernels().name; }

void set_instruction_set(const std::string& name) { chosen = find_table(name); }

}  // namespace d3roc
