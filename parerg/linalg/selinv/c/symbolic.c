/* The structure of the factor, from the pattern and an order of elimination alone.
 * J. W. H. Liu, SIAM Review 34, 82 (1992) describes the elimination tree and its fronts. */
#include "selinv.h"

/* Rows are numbered by their position here. */
#define EACH_NEIGHBOUR(e, k) \
    for (idx e = g->indptr[g->order[k]]; e < g->indptr[g->order[k] + 1]; e++)

/* The first row below the diagonal in each column of L, or -1. */
static void elimination_tree(const Graph *g, int32_t *parent, int32_t *ancestor) {
    for (idx k = 0; k < g->n; k++) {
        parent[k] = ancestor[k] = -1;
        EACH_NEIGHBOUR(e, k)
            for (int32_t j = g->position[g->indices[e]], next; j >= 0 && j < k; j = next) {
                next = ancestor[j];
                ancestor[j] = k;
                if (next < 0) parent[j] = k;
            }
    }
}

/* The entries in each column of L, without visiting them (Gilbert, Ng and Peyton, SIAM J. Matrix
 * Anal. Appl. 15, 1075, 1994). Subtrees must be consecutive.
 *
 * Row i of L fills the paths from its entries in A up the tree to i. So it adds 1 at each of those
 * entries, and takes 1 off where the path joins that of the entry before, and above i. A column's
 * count is then the sum over its subtree. */
static void count_columns(const Graph *g, const int32_t *parent, int32_t *counts, int32_t *work) {
    int32_t *finished_under = work, *last_entry = work + g->n;
    for (idx k = 0; k < g->n; k++) counts[k] = 0, finished_under[k] = k;
    for (idx k = 0; k < g->n + g->halo; k++) last_entry[k] = -1;
    for (idx k = 0; k < g->n; k++) {
        EACH_NEIGHBOUR(e, k) {
            int32_t i = g->position[g->indices[e]], join = last_entry[i];
            if (i < k) continue;
            counts[k]++, last_entry[i] = k;
            if (join < 0) continue;
            while (finished_under[join] != join)
                join = finished_under[join] = finished_under[finished_under[join]];
            counts[join] -= join >= k; /* A row of the halo may come from a finished tree. */
        }
        if (parent[k] >= 0) counts[parent[k]] += counts[k] - 1, finished_under[k] = parent[k];
    }
}

/* Renumber so that every subtree is consecutive, which changes no arithmetic. Children keep their
 * order, so the two rows of a 2 x 2 pivot stay together. Gives the tree, and the entries in each
 * column of L. `work` has room for 3 n and the halo. */
void selinv_columns(const Graph *g, int32_t *parent, int32_t *counts, int32_t *work) {
    idx n = g->n;
    int32_t *old_parent = counts, *room = work, *renumbered = work + n, *old_order = work + 2 * n;
    elimination_tree(g, old_parent, work);
    for (idx k = 0; k < n; k++) room[k] = 1;
    for (idx k = 0; k < n; k++)
        if (old_parent[k] >= 0) room[old_parent[k]] += room[k];
    /* Each subtree takes the last free numbers of its parent's; `room` becomes their end. */
    for (int32_t k = n - 1, end = n; k >= 0; k--) {
        int32_t *free_end = old_parent[k] < 0 ? &end : room + old_parent[k];
        renumbered[k] = *free_end - 1;
        *free_end -= room[k];
        room[k] = renumbered[k];
    }
    memcpy(old_order, g->order, n * sizeof *old_order);
    for (idx k = 0; k < n; k++) {
        g->order[renumbered[k]] = old_order[k];
        g->position[old_order[k]] = renumbered[k];
        parent[renumbered[k]] = old_parent[k] < 0 ? -1 : renumbered[old_parent[k]];
    }
    count_columns(g, parent, counts, work);
}

/* The time of a front in multiplications: its algebra, the moving of its entries, and a start.
 * In a large front, which multiplies faster, moving weighs more. The figures are fitted. */
static double effort(double p, double q, double small) {
    double m = p + q;
    return (m * m * m - q * q * q) / 2 + (m > small ? 10 : 2.5) * m * m + 40;
}

enum { FREE, TO_NEXT, APART };

/* Join consecutive columns into fronts wherever that saves time, at the price of stored zeros.
 * A column's `bond` may be TO_NEXT or APART. Gives the number of fronts, and their first columns. */
idx selinv_join(idx n, const int32_t *parent, const int32_t *counts, const uint8_t *bond,
                idx small, int32_t *first) {
    idx fronts = 0;
    for (idx k = 0, end; k < n; k = end) {
        for (end = k + 1; end < n && parent[end - 1] == end && bond[end - 1] != APART; end++)
            if (counts[end - 1] != counts[end] + 1 && bond[end - 1] != TO_NEXT) break;
        idx start = k, q = counts[end - 1] - 1;
        while (fronts && parent[start - 1] >= start && parent[start - 1] < end &&
               bond[start - 1] != APART) {
            idx before = first[fronts - 1];
            double apart = effort(start - before, counts[start - 1] - 1, small) +
                           effort(end - start, q, small);
            if (effort(end - before, q, small) > apart) break;
            start = before, fronts--;
        }
        first[fronts++] = start;
    }
    first[fronts] = n;
    return fronts;
}

/* List the rows of the halo that each tree of a forest touches, tree after tree. The trees end at
 * the positions `ends`, and `seen` has a zero for each row of the halo. */
void selinv_touched(const Graph *g, idx trees, const int32_t *ends, int32_t *seen, int32_t *rows) {
    for (idx t = 0, k = 0; t < trees; t++)
        for (; k < ends[t]; k++)
            EACH_NEIGHBOUR(e, k) {
                idx i = g->position[g->indices[e]] - g->n;
                if (i >= 0 && seen[i] <= t) seen[i] = t + 1, *rows++ = i;
            }
}

#define EACH_PIVOT(k, row, f) \
    for (idx k = part->first[f], row = part->row[f]; \
         row >= 0 && k < part->first[f] + tree->pivots[f]; k++, row++)

/* Count the entries on and below the diagonal in each wanted column, and in each front. */
void selinv_count_entries(const Graph *g, const Fronts *tree, const Part *part) {
    idx total = 0;
    for (idx f = 0; f < part->count; f++) {
        tree->entry_start[f] = total;
        EACH_PIVOT(k, row, f) {
            part->next_entry[row] = total;
            if (part->wanted[row]) EACH_NEIGHBOUR(e, k) total += g->position[g->indices[e]] >= k;
        }
    }
    tree->entry_start[part->count] = total;
}

/* Fill the rows, places and entries of a rank's fronts, and note where the pattern stores each
 * entry. Row k of L reaches from its entries in A up the tree to k's own front. `front` has room
 * for each position, and `last_row` for each front. */
static void list_rows(const Graph *g, const Fronts *tree, const Part *part, idx *source,
                      int32_t *front, idx *last_row) {
    for (idx f = 0; f < part->count; f++) {
        for (idx k = part->covered[f]; k < part->first[f] + tree->pivots[f]; k++) front[k] = f;
        last_row[f] = tree->row_start[f] + tree->pivots[f] - 1;
        for (idx at = tree->row_start[f]; at <= last_row[f]; at++)
            tree->rows[at] = tree->place[at] = -1;
    }
    for (idx own = 0; own < part->count; own++)
        EACH_PIVOT(k, row, own) {
            last_row[own] = tree->row_start[own] + k - part->first[own];
            tree->rows[last_row[own]] = row;
            EACH_NEIGHBOUR(e, k) {
                idx j = g->position[g->indices[e]];
                if (j > k) continue;
                for (idx f = front[j]; tree->rows[last_row[f]] != row; f = tree->parent[f]) {
                    idx above = tree->parent[f], is_new = tree->rows[last_row[above]] != row;
                    /* Ancestors that row k has not reached yet will list it after their pivots. */
                    tree->rows[++last_row[f]] = row;
                    tree->place[last_row[f]] = last_row[above] + is_new - tree->row_start[above];
                }
                idx f = front[j], column = j - part->first[f];
                if (part->row[f] < 0 || !part->wanted[part->row[f] + column]) continue;
                idx at = part->next_entry[part->row[f] + column]++;
                tree->entry_row[at] = last_row[f] - tree->row_start[f];
                tree->entry_column[at] = column, source[at] = e;
            }
        }
}

/* The same, and where the pattern stores each entry's mirror image. */
int selinv_structure(const Graph *g, const Fronts *tree, const Part *part, idx *source,
                     idx *image) {
    idx *last_row = malloc(part->count * sizeof(idx) + g->n * sizeof(int32_t));
    if (!last_row) return OUT_OF_MEMORY;
    int32_t *room = (int32_t *)(last_row + part->count), *place_in_row = room;
    list_rows(g, tree, part, source, room, last_row);
    for (idx f = 0, at = 0; f < part->count; f++)
        EACH_PIVOT(k, row, f) {
            if (!part->wanted[row]) continue;
            idx start = g->indptr[g->order[k]];
            const int32_t *rows = tree->rows + tree->row_start[f];
            EACH_NEIGHBOUR(e, k) place_in_row[g->indices[e]] = e - start;
            for (; at < part->next_entry[row]; at++)
                image[at] = start + place_in_row[part->labels[rows[tree->entry_row[at]]]];
        }
    free(last_row);
    return DONE;
}

/* total[places[e]] += values[e], for numbers of so many `parts`, without NumPy's temporaries. */
void selinv_scatter(idx count, idx parts, const idx *places, const double *values, double *total) {
    for (idx e = 0; e < count; e++)
        for (idx k = 0; k < parts; k++) total[parts * places[e] + k] += values[parts * e + k];
}

/* For each front, the first front of its subtree and the largest size there. */
void selinv_subtrees(idx count, const int32_t *parent, const int32_t *size, int32_t *first,
                     int32_t *largest) {
    for (idx f = 0; f < count; f++) first[f] = f, largest[f] = size[f];
    for (idx f = 0; f < count; f++) {
        idx above = parent[f];
        if (above < 0) continue;
        if (first[f] < first[above]) first[above] = first[f];
        if (largest[f] > largest[above]) largest[above] = largest[f];
    }
}

/* For each front, the largest sum of `cost` on a path from it to a leaf. `path` begins as zeros. */
void selinv_longest(idx count, const int32_t *parent, const double *cost, double *path) {
    for (idx f = 0; f < count; f++) {
        path[f] += cost[f];
        if (parent[f] >= 0 && path[f] > path[parent[f]]) path[parent[f]] = path[f];
    }
}

/* List each front's children, last first. */
void selinv_link(const Fronts *tree, idx count) {
    for (idx f = 0; f < count; f++) tree->child[f] = tree->sibling[f] = -1;
    for (idx f = 0; f < count; f++)
        if (tree->parent[f] >= 0) {
            tree->sibling[f] = tree->child[tree->parent[f]];
            tree->child[tree->parent[f]] = f;
        }
}

/* Place the fronts of a sweep on the stack, and give the room that it needs.
 *
 * On the way up a front lives until its parent is assembled, and on the way down until its last
 * child has begun. Fronts of even and odd depth pile up from opposite ends, so none is ever moved.
 * `odd` has room for a flag for each front of the tree. */
idx selinv_slots(const Fronts *tree, const Sweep *sweep, uint8_t *odd) {
    idx used[2] = {0, 0}, peak = 0;
#define AREA(f) ((idx)tree->size[f] * tree->size[f])
#define INSIDE(f) (tree->parent[f] >= 0 && !tree->is_handed[f])
#define PUSH(slots, f) \
    slots[f] = used[odd[f]], used[odd[f]] += AREA(f); \
    if (used[0] + used[1] > peak) peak = used[0] + used[1];
    for (idx t = sweep->count - 1; t >= 0; t--) {
        idx f = sweep->fronts[t], c = tree->child[f], later = tree->sibling[f];
        odd[f] = INSIDE(f) && !odd[tree->parent[f]];
        PUSH(tree->down_slot, f)
        while (later >= 0 && !INSIDE(later)) later = tree->sibling[later];
        if (INSIDE(f) && later < 0) used[!odd[f]] -= AREA(tree->parent[f]);
        while (c >= 0 && !INSIDE(c)) c = tree->sibling[c];
        if (c < 0) used[odd[f]] -= AREA(f);
    }
    for (idx t = 0; t < sweep->count; t++) {
        idx f = sweep->fronts[t];
        PUSH(tree->up_slot, f)
        for (idx c = tree->child[f]; c >= 0; c = tree->sibling[c])
            if (INSIDE(c)) used[odd[c]] -= AREA(c);
        if (!INSIDE(f)) used[odd[f]] -= AREA(f);
    }
    for (idx t = 0; t < sweep->count; t++) {
        idx f = sweep->fronts[t];
        if (!odd[f]) continue;
        tree->up_slot[f] = peak - tree->up_slot[f] - AREA(f);
        tree->down_slot[f] = peak - tree->down_slot[f] - AREA(f);
    }
    return peak;
}
