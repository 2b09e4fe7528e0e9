foreach(name core saved_controller fault term margin latency correction driving)
  add_executable(${name}_tests ${name}_tests.cpp allocations.cpp)
  target_link_libraries(${name}_tests PRIVATE d3roc::d3roc)
  target_compile_definitions(${name}_tests PRIVATE FIXTURES="${PROJECT_SOURCE_DIR}/tests/fixtures")
  # Eigen calls malloc itself, so counting operator new would not be enough.
  target_link_options(${name}_tests PRIVATE LINKER:--wrap=malloc)
  add_test(NAME ${name} COMMAND ${name}_tests)
endforeach()

foreach(release d8b9d09 dc0ea8f 1eb6906)
  add_executable(release_${release} release_${release}.cpp)
  target_link_libraries(release_${release} PRIVATE d3roc::d3roc)
  add_test(NAME release_${release} COMMAND release_${release})
endforeach()
