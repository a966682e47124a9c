/* The bridge from C to the package parerg.library. The three libraries share it. Not public. */
#ifndef PARERG_BRIDGE_H
#define PARERG_BRIDGE_H

#include <mpi.h>

/* Call the method `name`, such as "elsi.set_spin", and return its status.
   `types` has one letter for each argument, as dispatch.py defines them. An item of `arguments` is
   the argument itself if that is a pointer, and otherwise its address. */
int parerg_bridge_call(const char *name, const char *types, const void *const *arguments);
#define BRIDGE(name, types, ...) parerg_bridge_call(name, types, (const void *[]){__VA_ARGS__})

/* Return the Fortran handle of `comm`, once it is certain that the host's MPI is ours. */
int parerg_bridge_comm(MPI_Comm comm);

/* End the job with a line that names an entry point which is not served. */
_Noreturn void parerg_bridge_refuse(const char *name);

#endif
