cmake_minimum_required(VERSION 3.16)
project(accounts LANGUAGES CXX)

find_package(left_rs 0.1 REQUIRED)

add_executable(accounts accounts.cpp)
target_link_libraries(accounts PRIVATE left_rs::left_rs)

add_executable(accounts-static accounts.cpp)
target_link_libraries(accounts-static PRIVATE left_rs::static)
