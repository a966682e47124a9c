/* Rows of dense tiles. Tiles are column-major, and those of a row are consecutive, so a run of them
 * is one matrix for BLAS. `parts` is 1 for real numbers and 2 for complex. */
#ifndef PARERG_TILES_H
#define PARERG_TILES_H

#include "kernels.h"

typedef struct {
    idx first, count; /* the tile rows held, unless `ids` lists them in ascending order */
    const idx *ids;
    idx *indptr, *indices, *offsets;
    double *data, *norms;
    const idx *ranking; /* if the tiles are small and real: each row's, from `tiles_rank` */
} Tiles;

static inline int ascending(const void *a, const void *b) {
    return (*(const idx *)a > *(const idx *)b) - (*(const idx *)a < *(const idx *)b);
}

#endif
