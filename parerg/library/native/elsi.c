/* The entry points of libparerg_elsi that elsi.calls marks as `direct`. */
#include "elsi.h"

#include "bridge.h"
#include "installation.h"

/* The host's BLACS, under either of its names. The references are weak, since a host with sparse
   matrices needs none. */
extern void blacs_gridinfo_(const int *, int *, int *, int *, int *) __attribute__((weak));
extern void Cblacs_gridinfo(int, int *, int *, int *, int *) __attribute__((weak));

void c_elsi_set_blacs(elsi_handle handle, int context, int block) {
    int rows = -1, columns = -1, row = -1, column = -1;
    if (blacs_gridinfo_)
        blacs_gridinfo_(&context, &rows, &columns, &row, &column);
    else if (Cblacs_gridinfo)
        Cblacs_gridinfo(context, &rows, &columns, &row, &column);
    BRIDGE("elsi.set_grid", "hiiiii", &handle, &block, &rows, &columns, &row, &column);
}

void c_elsi_get_version(int *major, int *minor, int *patch) {
    const int version[] = {ELSI_VERSION};
    *major = version[0];
    *minor = version[1];
    *patch = version[2];
}
