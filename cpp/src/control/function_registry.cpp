// The kinds of Function that can be made from a tag and fields, as Python and files do.
#include <map>
#include <mutex>
#include <utility>

#include "functions/kinds.hpp"

namespace d3roc {
namespace {

struct Registry {
  std::mutex lock;
  std::map<std::string, FunctionMaker> makers = {
#define D3ROC_KIND(name) {#name, detail::make_##name},
#include "function_kinds.inc"
#undef D3ROC_KIND
  };
};

Registry& registry() {
  static Registry only;
  return only;
}

FunctionMaker maker_of(const std::string& tag) {
  const std::scoped_lock guard(registry().lock);
  const auto found = registry().makers.find(tag);
  detail::require(found != registry().makers.end(),
                  "this d3roc lacks the kind of function '" + tag +
                      "': upgrade it, or if that kind is your own, call register_function first");
  return found->second;
}

}  // namespace

void register_function(const std::string& tag, FunctionMaker maker) {
  detail::require(!tag.empty() && maker, "a kind of function needs a tag and a maker");
  const std::scoped_lock guard(registry().lock);
  detail::require(registry().makers.emplace(tag, std::move(maker)).second,
                  "the tag '" + tag + "' is taken");
}

std::shared_ptr<Function> make_function(const std::string& tag, Fields fields,
                                        const ModelShape& shape) {
  FieldReader reader(fields, "the function '" + tag + "'");
  std::shared_ptr<Function> function = maker_of(tag)(reader, shape);
  detail::require(function != nullptr, "the maker of '" + tag + "' returned null");
  reader.require_all_read();
  function->tag_ = tag;
  function->fields_ = std::move(fields);
  return function;
}

}  // namespace d3roc
