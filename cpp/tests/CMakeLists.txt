add_executable(core_tests core_tests.cpp allocations.cpp)
target_link_libraries(core_tests PRIVATE d3roc::d3roc)
target_compile_definitions(core_tests PRIVATE FIXTURES="${PROJECT_SOURCE_DIR}/tests/fixtures")
# Eigen calls malloc itself, so counting operator new would not be enough.
target_link_options(core_tests PRIVATE LINKER:--wrap=malloc)
add_test(NAME core COMMAND core_tests)

add_executable(saved_controller_tests saved_controller_tests.cpp allocations.cpp)
target_link_libraries(saved_controller_tests PRIVATE d3roc::d3roc)
target_compile_definitions(saved_controller_tests PRIVATE FIXTURES="${PROJECT_SOURCE_DIR}/tests/fixtures")
target_link_options(saved_controller_tests PRIVATE LINKER:--wrap=malloc)
add_test(NAME saved_controller COMMAND saved_controller_tests)

foreach(release d8b9d09 dc0ea8f)
  add_executable(release_${release} release_${release}.cpp)
  target_link_libraries(release_${release} PRIVATE d3roc::d3roc)
  add_test(NAME release_${release} COMMAND release_${release})
endforeach()
