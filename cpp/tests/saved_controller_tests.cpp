// A saved controller with memory, chance constraints, a rate limit and a delay.
#include <cstdio>
#include <d3roc/d3roc.hpp>
#include <fstream>
#include <random>
#include <sstream>
#include <stdexcept>

#include "allocations.hpp"

namespace {

constexpr const char* kFixture = FIXTURES "/controller_v1.controller";

bool steps_without_allocating() {
  d3roc::Controller controller = d3roc::load_controller(kFixture);
  std::vector<double> x = {-1, 0};
  std::mt19937 random(0);
  bool is_ok = true;
  const long before = allocation_count();
  for (int t = 0; t < 200; ++t) {
    const d3roc::Plan& plan = controller.step(x.data());
    is_ok = is_ok && plan.ok;
    for (int i = 0; i < 2; ++i) x[i] = plan.x[2 + i] + std::normal_distribution(0.0, 0.01)(random);
  }
  std::printf("%ld allocations in 200 steps\n", allocation_count() - before);
  return is_ok && allocation_count() == before;
}

// So that a change gets past the checksum, as one made on purpose would.
void seal(std::string& bytes) {
  std::uint32_t sum = ~0U;
  for (std::size_t i = 0; i + 4 < bytes.size(); ++i) {
    sum ^= static_cast<unsigned char>(bytes[i]);
    for (int bit = 0; bit < 8; ++bit) sum = (sum >> 1) ^ (0xEDB88320 * (sum & 1));
  }
  for (int i = 0; i < 4; ++i) bytes[bytes.size() - 4 + i] = static_cast<char>(~sum >> 8 * i);
}

// The sanitizers are the judges. Both outcomes must occur, or the test reaches nothing.
bool survives_mutations() {
  std::stringstream file;
  file << std::ifstream(kFixture, std::ios::binary).rdbuf();
  std::mt19937 random(0);
  int stepped = 0;
  int refused = 0;
  for (int round = 0; round < 2000; ++round) {
    std::string bytes = file.str();
    for (int change = 0; change <= round % 3; ++change) {
      const unsigned values[] = {0, 1, 2, 0x7F, 0x80, 0xFF, static_cast<unsigned>(random())};
      bytes[random() % bytes.size()] = static_cast<char>(values[random() % 7]);
    }
    seal(bytes);
    try {
      d3roc::ControllerFile saved = d3roc::decode_controller(bytes);
      if (saved.problem->horizon() > 300) continue;  // valid, but slow
      saved.settings.solver.max_iterations = 1;
      const std::vector<double> x(saved.problem->states(), -0.5);
      d3roc::Controller(saved.problem, saved.settings).step(x.data());
      ++stepped;
    } catch (const std::invalid_argument&) {
      ++refused;
    }
  }
  std::printf("of the changed files, %d stepped and %d were refused\n", stepped, refused);
  return stepped > 100 && refused > 100;
}

}  // namespace

int main() { return steps_without_allocating() && survives_mutations() ? 0 : 1; }
