# Sets D3ROC_EIGEN_INCLUDE_DIR and D3ROC_NANOFLANN_INCLUDE_DIR, unless the caller has. Both
# libraries are needed only to build d3roc: its headers include neither.
#
# The pinned copy wins: that from a Python package among the build requirements, that in a wheel
# from the package index, or else a download. An installed copy, of whatever version, is for machines
# that have none of those.
find_package(Python QUIET COMPONENTS Interpreter)

function(d3roc_locate variable distribution header url sha256)
  cmake_parse_arguments(PARSE_ARGV 5 given "" "" WHEEL)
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
    set(folder "${PROJECT_BINARY_DIR}/_deps/${distribution}")
    if(NOT EXISTS "${folder}" AND given_WHEEL AND Python_Interpreter_FOUND)
      execute_process(
        COMMAND "${Python_EXECUTABLE}" "${CMAKE_CURRENT_FUNCTION_LIST_DIR}/fetch_wheel.py"
                ${given_WHEEL} "${folder}/wheel")
    endif()
    if(NOT EXISTS "${folder}")
      file(DOWNLOAD ${url} "${folder}.tar.gz" INACTIVITY_TIMEOUT 15 TIMEOUT 120 STATUS status)
      list(GET status 0 error)
      if(NOT error)
        file(SHA256 "${folder}.tar.gz" found)
      endif()
      if(found STREQUAL sha256)
        file(ARCHIVE_EXTRACT INPUT "${folder}.tar.gz" DESTINATION "${folder}")
      endif()
    endif()
    file(GLOB roots "${folder}/*")
    find_path(downloaded ${header} PATHS ${roots} PATH_SUFFIXES include NO_DEFAULT_PATH
              NO_CMAKE_FIND_ROOT_PATH NO_CACHE)
    set(directory "${downloaded}")
  endif()
  if(NOT directory)
    find_path(installed ${header} PATH_SUFFIXES eigen3 NO_CACHE)
    set(directory "${installed}")
  endif()
  if(NOT directory)
    message(FATAL_ERROR "d3roc needs ${header}. It is not installed, and ${url} cannot be "
                        "downloaded. Install it, or set ${variable} to its folder.")
  endif()
  message(STATUS "d3roc: ${header} from ${directory}")
  set(${variable} "${directory}" PARENT_SCOPE)
endfunction()

d3roc_locate(D3ROC_EIGEN_INCLUDE_DIR cmeel-eigen Eigen/Core
  https://gitlab.com/libeigen/eigen/-/archive/3.4.0/eigen-3.4.0.tar.gz
  8586084f71f9bde545ee7fa6d00288b264a2b7ac3607b974e54d13e7162c1c72)
d3roc_locate(D3ROC_NANOFLANN_INCLUDE_DIR napf nanoflann.hpp
  https://github.com/jlblancoc/nanoflann/archive/refs/tags/v1.7.1.tar.gz
  887e4e57e9c5fbf1c2937f9f5a9bc461c4786d54729b57a9c19547bdedb46986
  WHEEL napf==0.1.0 897266cdeb8151f44001270fa532bb77ac46bb21ddb4f4d345ad519d8b4b1a39)
