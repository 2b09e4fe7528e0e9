cmake_minimum_required(VERSION 3.24...4.1)
file(STRINGS pyproject.toml version_line REGEX "^version = ")
string(REGEX MATCH "[0-9]+\\.[0-9]+\\.[0-9]+" version "${version_line}")
project(d3roc VERSION ${version} LANGUAGES CXX)

if(SKBUILD)
  set(for_a_wheel ON)  # `option` does not take SKBUILD's own value, 2, as true
endif()
option(D3ROC_PYTHON "Build the Python module" ${for_a_wheel})
option(D3ROC_TESTS "Build the C++ tests" OFF)
option(D3ROC_SANITIZE "Build with AddressSanitizer and UndefinedBehaviorSanitizer" OFF)
option(D3ROC_X86_KERNELS "On x86-64, also build the AVX2 and AVX-512 kernels" ON)

if(NOT CMAKE_CXX_COMPILER_ID MATCHES "GNU|Clang")
  message(FATAL_ERROR "d3roc needs GCC or Clang, for their vector types. With Visual Studio, "
                      "install its Clang tools and set CMAKE_GENERATOR_TOOLSET=ClangCL.")
endif()
if(PROJECT_IS_TOP_LEVEL AND NOT CMAKE_BUILD_TYPE AND NOT CMAKE_CONFIGURATION_TYPES)
  set(CMAKE_BUILD_TYPE Release CACHE STRING "" FORCE)
endif()
set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_EXTENSIONS OFF)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_VISIBILITY_INLINES_HIDDEN ON)
# By default GCC spends a tenth of its time here on freeing its own memory. Only a release build
# gets the option, since clang-tidy reads the commands of other builds and refuses it.
add_compile_options(
  $<$<AND:$<CXX_COMPILER_ID:GNU>,$<CONFIG:Release>>:--param=ggc-min-heapsize=786432>)
if(D3ROC_SANITIZE)
  add_compile_options(-fsanitize=address,undefined -fno-sanitize-recover=all -O1 -g1)
  add_link_options(-fsanitize=address,undefined)
endif()

if(D3ROC_PYTHON)
  find_package(Python REQUIRED COMPONENTS Interpreter Development.Module)
endif()
include(cmake/dependencies.cmake)
find_package(Threads REQUIRED)

function(d3roc_configure target)
  target_include_directories(${target} PUBLIC $<BUILD_INTERFACE:${PROJECT_SOURCE_DIR}/cpp/include>)
  target_include_directories(${target} PRIVATE ${PROJECT_SOURCE_DIR}/cpp/src)
  target_include_directories(${target} SYSTEM PRIVATE
    ${D3ROC_EIGEN_INCLUDE_DIR} ${D3ROC_NANOFLANN_INCLUDE_DIR})
  target_compile_definitions(${target} PRIVATE EIGEN_MPL2_ONLY)
  set(flags -Wall -Wextra -Wno-psabi -fno-math-errno -ffp-contract=fast ${ARGN})
  if(MSVC)
    list(TRANSFORM flags PREPEND /clang:)
  endif()
  target_compile_options(${target} PRIVATE ${flags})
  # GCC takes the deliberately undefined vectors in its own intrinsics for mistakes.
  target_compile_options(${target} PRIVATE
    $<$<CXX_COMPILER_ID:GNU>:-Wno-uninitialized -Wno-maybe-uninitialized>)
endfunction()

set(sources
  support/archive.cpp support/checks.cpp support/fields.cpp support/interrupt.cpp
  support/tape_archive.cpp
  boundary/engine.cpp boundary/function.cpp boundary/history.cpp boundary/isa.cpp
  boundary/layout.cpp boundary/loop.cpp boundary/program.cpp
  model/correction.cpp model/equations.cpp model/function_buffers.cpp model/geometry.cpp
  model/linear_system.cpp
  model/footprint.cpp model/point_cloud.cpp
  model/matrices.cpp model/model.cpp model/outline.cpp model/partial_integrator.cpp model/radau.cpp
  model/residual.cpp model/sensors.cpp model/system.cpp model/tape.cpp
  noise/noise.cpp noise/noise_file.cpp noise/spline_table.cpp
  estimation/aligned_log.cpp estimation/anti_windup.cpp estimation/conditions.cpp
  estimation/covariance_predictor.cpp
  estimation/effect_test.cpp estimation/estimator.cpp estimation/filter.cpp estimation/gate.cpp
  estimation/gaussian.cpp estimation/interval.cpp estimation/jump_trial.cpp estimation/kalman.cpp
  estimation/known_state.cpp estimation/plant.cpp estimation/prediction.cpp estimation/replay.cpp
  estimation/kalman_start.cpp estimation/lane_inputs.cpp estimation/reading_history.cpp
  estimation/standalone.cpp
  control/analysis.cpp control/chance_margin.cpp control/chance_monitor.cpp
  control/combined_targets.cpp control/controller.cpp control/online_margin.cpp
  control/pending_predictions.cpp
  control/first_guess.cpp control/function_registry.cpp control/given_thetas.cpp
  control/guessed_path.cpp control/infinite_horizon.cpp control/optimizer.cpp control/planner.cpp
  control/problem.cpp control/sidestep.cpp control/solver.cpp
  control/stability.cpp control/steady_state.cpp control/targets.cpp control/term.cpp
  control/theta_search.cpp control/live_points.cpp
  control/path/clearance.cpp control/path/course.cpp control/path/detour.cpp
  control/path/feed_forward.cpp control/path/follower.cpp
  control/path/legs.cpp control/path/mobility.cpp
  control/path/polyline.cpp control/path/route.cpp control/path/timetable.cpp control/path/trim.cpp
  compat/conversions.cpp compat/flat_file.cpp compat/problem.cpp
  files/controller_file.cpp files/read_sections.cpp files/write_sections.cpp
  divergence/divergence.cpp divergence/neighbors.cpp divergence/ties.cpp)
list(TRANSFORM sources PREPEND cpp/src/)

# A kind of function is one file, and its tag is that file's name.
file(GLOB functions CONFIGURE_DEPENDS cpp/src/functions/*.cpp)
list(APPEND sources ${functions})
list(TRANSFORM functions REPLACE ".*/(.*)\\.cpp" "D3ROC_KIND(\\1)\n" OUTPUT_VARIABLE kinds)
list(JOIN kinds "" kinds)
file(CONFIGURE OUTPUT generated/function_kinds.inc CONTENT "${kinds}")

# These run only in set-up or once in a call, and compile sooner without the inlining of -O3.
set(names .*archive correction fields noise_file system problem function_registry stability term
    solver given_thetas equations layout loop program isa aligned_log lane_inputs standalone
    feed_forward legs mobility route timetable live_points footprint)
list(JOIN names | names)
set(set_up ${sources})
list(FILTER set_up INCLUDE REGEX "/(compat|files)/|/(${names})\\.cpp")
list(REMOVE_ITEM sources ${set_up})

add_library(d3roc_set_up OBJECT ${set_up})
d3roc_configure(d3roc_set_up $<$<CONFIG:Release>:-O1>)
add_library(d3roc STATIC ${sources} $<TARGET_OBJECTS:d3roc_set_up>)
foreach(target d3roc d3roc_set_up)
  target_include_directories(${target} PRIVATE ${PROJECT_BINARY_DIR}/generated)
  # Most of a small file's time goes to the standard templates, which files in one unit share. Not
  # for other builds, where it would hide a missing include and break clang-tidy.
  if(SKBUILD)
    set_target_properties(${target} PROPERTIES UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE 0)
  endif()
endforeach()
# A new kind of function need not mind the others' private names.
set_source_files_properties(${functions} PROPERTIES SKIP_UNITY_BUILD_INCLUSION ON)
add_library(d3roc::d3roc ALIAS d3roc)
d3roc_configure(d3roc)
target_compile_features(d3roc PUBLIC cxx_std_17)
target_link_libraries(d3roc PUBLIC Threads::Threads)

function(d3roc_add_kernels isa)
  add_library(d3roc_${isa} OBJECT
    cpp/src/kernels/passes/lane_passes.cpp cpp/src/kernels/passes/single_passes.cpp
    cpp/src/kernels/constraints/constraint_passes.cpp cpp/src/kernels/entry_points.cpp
    cpp/src/kernels/noise/gaussian_process.cpp cpp/src/kernels/simd/square_root.cpp
    cpp/src/kernels/simd/tiles.cpp cpp/src/kernels/filter/lane_filter.cpp
    cpp/src/kernels/model/correction_terms.cpp)
  d3roc_configure(d3roc_${isa} ${ARGN})
  target_compile_definitions(d3roc_${isa} PRIVATE D3ROC_ISA=${isa})
  # The kernels say where they want vectors. Those of GCC's -O3 cost their short loops more than
  # they save.
  if(CMAKE_CXX_COMPILER_ID STREQUAL GNU AND CMAKE_CXX_COMPILER_VERSION VERSION_GREATER_EQUAL 11)
    target_compile_options(d3roc_${isa} PRIVATE $<$<CONFIG:Release>:-fvect-cost-model=very-cheap>)
  endif()
  target_sources(d3roc PRIVATE $<TARGET_OBJECTS:d3roc_${isa}>)
endfunction()

d3roc_add_kernels(baseline)
include(CheckCXXSymbolExists)
check_cxx_symbol_exists(__x86_64__ "" D3ROC_TARGET_IS_X86)
if(D3ROC_X86_KERNELS AND D3ROC_TARGET_IS_X86)
  d3roc_add_kernels(avx2 -mavx2 -mfma)
  d3roc_add_kernels(avx512 -mavx2 -mfma -mavx512f -mavx512dq -mavx512vl)
  target_compile_definitions(d3roc_set_up PRIVATE D3ROC_X86_KERNELS)
  target_compile_definitions(d3roc_baseline PRIVATE D3ROC_IS_FALLBACK)
  target_compile_options(d3roc_baseline PRIVATE $<$<CONFIG:Release>:-O2>)
endif()

if(D3ROC_PYTHON)
  find_package(pybind11 CONFIG REQUIRED)
  pybind11_add_module(_core NO_EXTRAS
    cpp/bindings/control.cpp cpp/bindings/controller_file.cpp
    cpp/bindings/divergence.cpp cpp/bindings/estimation.cpp cpp/bindings/models.cpp
    cpp/bindings/module.cpp cpp/bindings/noise.cpp cpp/bindings/problem.cpp
    cpp/bindings/route.cpp cpp/bindings/solver.cpp cpp/bindings/system.cpp cpp/bindings/terms.cpp)
  # One translation unit parses pybind11 once, which halves the time to compile it.
  set_target_properties(_core PROPERTIES UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE 0)
  target_compile_definitions(_core PRIVATE D3ROC_VERSION="${PROJECT_VERSION}")
  target_include_directories(_core PRIVATE cpp/src)
  target_link_libraries(_core PRIVATE d3roc)
  install(TARGETS _core LIBRARY DESTINATION d3roc)
endif()

# In a wheel the C++ package lies inside the Python one, where `d3roc cmake-dir` finds it.
if(SKBUILD)
  set(prefix d3roc/)
endif()
include(CMakePackageConfigHelpers)
write_basic_package_version_file(d3rocConfigVersion.cmake COMPATIBILITY AnyNewerVersion)
install(TARGETS d3roc EXPORT d3rocTargets ARCHIVE DESTINATION ${prefix}lib
        INCLUDES DESTINATION ${prefix}include)
install(DIRECTORY cpp/include/ DESTINATION ${prefix}include)
install(EXPORT d3rocTargets NAMESPACE d3roc:: DESTINATION ${prefix}lib/cmake/d3roc)
install(FILES cmake/d3rocConfig.cmake ${PROJECT_BINARY_DIR}/d3rocConfigVersion.cmake
        DESTINATION ${prefix}lib/cmake/d3roc)

if(D3ROC_TESTS)
  enable_testing()
  add_subdirectory(cpp/tests)
endif()
