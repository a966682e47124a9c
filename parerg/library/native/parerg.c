/* libparerg's entry points. own.py serves them. */
#include "parerg.h"

#include "bridge.h"

/* For the Fortran module, whose communicators are integers. */
int parerg_create_fortran(parerg_handle *solver, int comm) {
    return BRIDGE("own.create", "Hi", solver, &comm);
}

int parerg_create(parerg_handle *solver, MPI_Comm comm) {
    return parerg_create_fortran(solver, parerg_bridge_comm(comm));
}

int parerg_set(parerg_handle solver, const char *name, double value) {
    return BRIDGE("own.set", "hsd", &solver, name, &value);
}

int parerg_set_text(parerg_handle solver, const char *name, const char *value) {
    return BRIDGE("own.set_text", "hss", &solver, name, value);
}

int parerg_put_real(parerg_handle solver, int channel, double weight, int n, int count,
                    const int *rows, const int *starts, const int *columns, const double *H,
                    const double *S) {
    return BRIDGE("own.put", "hidiiIIIDD", &solver, &channel, &weight, &n, &count, rows, starts,
                  columns, H, S);
}

int parerg_put_complex(parerg_handle solver, int channel, double weight, int n, int count,
                       const int *rows, const int *starts, const int *columns, const void *H,
                       const void *S) {
    return BRIDGE("own.put", "hidiiIIIZZ", &solver, &channel, &weight, &n, &count, rows, starts,
                  columns, H, S);
}

int parerg_solve(parerg_handle solver) { return BRIDGE("own.solve", "h", &solver); }

int parerg_get(parerg_handle solver, const char *name, double *value) {
    return BRIDGE("own.get", "hsD", &solver, name, value);
}

int parerg_get_real(parerg_handle solver, int channel, double *rho, double *W) {
    return BRIDGE("own.get_matrices", "hiDD", &solver, &channel, rho, W);
}

int parerg_get_complex(parerg_handle solver, int channel, void *rho, void *W) {
    return BRIDGE("own.get_matrices", "hiZZ", &solver, &channel, rho, W);
}

const char *parerg_message(parerg_handle solver) {
    const char *text = "";
    BRIDGE("own.message", "hH", &solver, &text);
    return text;
}

int parerg_destroy(parerg_handle solver) { return BRIDGE("own.finalize", "h", &solver); }
