# Finds each library as its hosts do, and links a program to each find alone.
cmake_minimum_required(VERSION 3.16)
project(hosts C Fortran)

function(host name source)
  add_executable(${name} ${source})
  target_link_libraries(${name} ${ARGN})
endfunction()

find_package(parerg REQUIRED)
host(own own.c parerg::parerg)

find_package(elsi 2.5.0 REQUIRED)
host(by_targets elsi.f90 elsi::elsi elsi::pexsi)

find_package(PkgConfig REQUIRED)
pkg_check_modules(ELSI REQUIRED elsi>=2.9.1)
host(siesta_and_dftb elsi.f90 ${ELSI_LINK_LIBRARIES})
target_include_directories(siesta_and_dftb PRIVATE ${ELSI_INCLUDEDIR})
if(NOT ELSI_LIBRARIES MATCHES pexsi)
  message(FATAL_ERROR "DFTB+ would not offer the solver PEXSI")
endif()

find_package(PEXSI REQUIRED CONFIG)
host(cp2k pexsi.f90 PEXSI::PEXSI)

find_path(PEXSI_HEADERS c_pexsi_interface.h REQUIRED)
find_library(PEXSI_LIBRARY pexsi REQUIRED)
host(abacus pexsi.c ${PEXSI_LIBRARY})
target_include_directories(abacus PRIVATE ${PEXSI_HEADERS})
