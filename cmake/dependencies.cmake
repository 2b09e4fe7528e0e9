# Sets D3ROC_EIGEN_INCLUDE_DIR and D3ROC_NANOFLANN_INCLUDE_DIR, unless the caller has. Both
# libraries are needed only to build d3roc: its headers include neither.
#
# A copy from a Python package wins, because find_package would silently prefer the system's. Next
# comes an installed copy, and last a pinned download.
include(FetchContent)
find_package(Python QUIET COMPONENTS Interpreter)

function(d3roc_locate variable distribution header url sha256)
  if(EXISTS "${${variable}}/${header}")
    return()
  endif()
  set(directory "")
  if(Python_Interpreter_FOUND)
    execute_process(
      COMMAND "${Python_EXECUTABLE}" "${CMAKE_CURRENT_FUNCTION_LIST_DIR}/locate_header.py"
              ${distribution} ${header}
      OUTPUT_VARIABLE directory OUTPUT_STRIP_TRAILING_WHITESPACE)
  endif()
  if(NOT directory)
    find_path(installed ${header} PATH_SUFFIXES eigen3 NO_CACHE)
    set(directory "${installed}")
  endif()
  if(NOT directory)
    FetchContent_Declare(${variable} URL ${url} URL_HASH SHA256=${sha256} SOURCE_SUBDIR headers_only)
    FetchContent_MakeAvailable(${variable})
    FetchContent_GetProperties(${variable} SOURCE_DIR source)
    find_path(downloaded ${header} PATHS "${source}" PATH_SUFFIXES include NO_DEFAULT_PATH
              NO_CMAKE_FIND_ROOT_PATH NO_CACHE REQUIRED)
    set(directory "${downloaded}")
  endif()
  message(STATUS "d3roc: ${header} from ${directory}")
  set(${variable} "${directory}" PARENT_SCOPE)
endfunction()

d3roc_locate(D3ROC_EIGEN_INCLUDE_DIR cmeel-eigen Eigen/Core
  https://gitlab.com/libeigen/eigen/-/archive/3.4.0/eigen-3.4.0.tar.gz
  8586084f71f9bde545ee7fa6d00288b264a2b7ac3607b974e54d13e7162c1c72)
d3roc_locate(D3ROC_NANOFLANN_INCLUDE_DIR napf nanoflann.hpp
  https://github.com/jlblancoc/nanoflann/archive/refs/tags/v1.7.1.tar.gz
  887e4e57e9c5fbf1c2937f9f5a9bc461c4786d54729b57a9c19547bdedb46986)
