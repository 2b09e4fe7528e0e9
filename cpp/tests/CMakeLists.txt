add_executable(core_tests core_tests.cpp allocations.cpp)
target_link_libraries(core_tests PRIVATE d3roc::d3roc)
target_compile_definitions(core_tests PRIVATE FIXTURES="${PROJECT_SOURCE_DIR}/tests/fixtures")
# Eigen calls malloc itself, so counting operator new would not be enough.
target_link_options(core_tests PRIVATE LINKER:--wrap=malloc)
add_test(NAME core COMMAND core_tests)
