/* Between the rows of a CSR matrix and rows of tiles. Tile column j begins at column `starts[j]`. */
#include "tiles.h"

typedef struct {
    idx count; /* of tile rows, which have these `heights` */
    const idx *heights, *indptr, *indices;
    idx columns;
    const idx *starts;
    idx *position; /* work space by tile column: all 0 before and after */
} Cut;

/* The tile that holds a column, which is often the tile `last`. */
static inline idx tile_of(const Cut *c, idx column, idx last) {
    if (c->starts[last] <= column && column < c->starts[last + 1]) return last;
    idx low = 0;
    for (idx size = c->columns; size > 1; size -= size / 2)
        low += c->starts[low + size / 2] <= column ? size / 2 : 0;
    return low;
}

/* The number of tiles that hold entries in each tile row, and their ascending `columns`. */
void tiles_pattern(const Cut *c, idx *counts, idx *columns) {
    for (idx i = 0, row = 0, j = 0; i < c->count; row += c->heights[i], columns += counts[i++]) {
        counts[i] = 0;
        for (idx e = c->indptr[row]; e < c->indptr[row + c->heights[i]]; e++) {
            j = tile_of(c, c->indices[e], j);
            if (!c->position[j]) c->position[j] = 1, columns[counts[i]++] = j;
        }
        for (idx t = 0; t < counts[i]; t++) c->position[columns[t]] = 0;
        qsort(columns, counts[i], sizeof(idx), ascending);
    }
}

/* The place of each entry in the data of `a`, or -1 if its tile is not stored. */
void tiles_places(const Cut *c, const Tiles *a, idx *places) {
    for (idx i = 0, row = 0, j = 0; i < c->count; i++) {
        for (idx t = a->indptr[i]; t < a->indptr[i + 1]; t++)
            c->position[a->indices[t]] = 1 + a->offsets[t];
        for (idx r = 0; r < c->heights[i]; r++, row++)
            for (idx e = c->indptr[row]; e < c->indptr[row + 1]; e++) {
                j = tile_of(c, c->indices[e], j);
                idx within = (c->indices[e] - c->starts[j]) * c->heights[i] + r;
                places[e] = c->position[j] ? c->position[j] - 1 + within : -1;
            }
        for (idx t = a->indptr[i]; t < a->indptr[i + 1]; t++) c->position[a->indices[t]] = 0;
    }
}

/* The CSR pattern of the entries of `a` that are larger than `drop`, and their `places`. */
void tiles_entries(const Tiles *a, const idx *heights, const idx *starts, idx parts, double drop,
                   idx *indptr, idx *indices, idx *places) {
    idx count = *indptr++ = 0;
    for (idx i = 0; i < a->count; i++)
        for (idx r = 0; r < heights[i]; r++, *indptr++ = count)
            for (idx t = a->indptr[i]; t < a->indptr[i + 1]; t++)
                for (idx at = a->offsets[t] + r, column = starts[a->indices[t]];
                     at < a->offsets[t + 1]; at += heights[i], column++) {
                    const double *entry = a->data + parts * at;
                    if ((parts == 1 ? fabs(entry[0]) : hypot(entry[0], entry[1])) > drop)
                        indices[count] = column, places[count++] = at;
                }
}
