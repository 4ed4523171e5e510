cmake_minimum_required(VERSION 3.16)
project(accounts LANGUAGES CXX)

find_package(Threads REQUIRED)
find_package(PkgConfig REQUIRED)
pkg_check_modules(LEFT_RS REQUIRED IMPORTED_TARGET left-rs)

add_executable(accounts accounts.cpp)
target_compile_features(accounts PRIVATE cxx_std_17)
target_link_libraries(accounts PRIVATE PkgConfig::LEFT_RS Threads::Threads)

# The linker prefers the shared library to the archive beside it, so name the archive.
list(TRANSFORM LEFT_RS_STATIC_LIBRARIES REPLACE "^left_rs$" "${LEFT_RS_LIBDIR}/libleft_rs.a")
add_executable(accounts-static accounts.cpp)
target_compile_features(accounts-static PRIVATE cxx_std_17)
target_include_directories(accounts-static PRIVATE ${LEFT_RS_INCLUDE_DIRS})
target_link_libraries(accounts-static PRIVATE ${LEFT_RS_STATIC_LIBRARIES} Threads::Threads)
