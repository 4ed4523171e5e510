cmake_minimum_required(VERSION 3.16)
project(tone LANGUAGES CXX)

find_package(left_rs 0.1 REQUIRED)
find_package(PkgConfig REQUIRED)
pkg_check_modules(JACK REQUIRED IMPORTED_TARGET jack)

add_executable(tone tone.cpp)
target_link_libraries(tone PRIVATE left_rs::left_rs PkgConfig::JACK)
