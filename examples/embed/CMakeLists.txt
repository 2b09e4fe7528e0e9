cmake_minimum_required(VERSION 3.24)
project(boat LANGUAGES CXX)

find_package(d3roc REQUIRED)
add_executable(boat boat.cpp)
target_link_libraries(boat PRIVATE d3roc::d3roc)

add_executable(deploy deploy.cpp)
target_link_libraries(deploy PRIVATE d3roc::d3roc)
