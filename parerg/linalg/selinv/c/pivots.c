/* Chooses an order of elimination that is stable near one real energy E.
 *
 * This is threshold pivoting in the Hermitian matrix H - E S (Duff and Reid, ACM Trans. Math.
 * Softw. 9, 302, 1983). A row that resonates with E would make large multipliers. It is paired
 * with a row that it couples to, or else kept for the parent front. Only the choices are recorded.
 */
#include <complex.h>

#include "selinv.h"

typedef double complex Value;
#ifndef CMPLX /* The GNU C library keeps it from Clang. */
#define CMPLX(re, im) __builtin_complex((double)(re), (double)(im))
#endif

/* What a front leaves for its parent, in one piece of memory that can be sent to another rank:
 * `size` x `size` values, and then the labels of the first `delayed` rows. */
typedef struct {
    idx bytes, delayed, size;
    Value values[];
} Remainder;

typedef struct {
    double energy;
    double floor;     /* Im z at the innermost pole: no pivot there is smaller */
    double threshold; /* the largest multiplier that is allowed */
    int32_t *labels;  /* a name for each row that all ranks agree on */
    Remainder **remainders; /* for each front */
    /* The rows in the order of their elimination, with the front and the rotation of each. */
    idx chosen, room;
    int32_t *chosen_label, *chosen_front;
    Rotation *chosen_rotation;
} Pivoting;

/* A front of m rows, of which the first `ready` may be eliminated, and `done` have been.
 *
 * A pivot is subtracted from a ready column only when that column is looked at, or with many others
 * in one product. The first `applied[j]` pivots are in column j, and the first `flushed` in all. */
typedef struct {
    idx m, ready, done, flushed;
    Value *F;
    int32_t *labels, *applied;
    Value *room; /* STRIP x STRIP */
} Dense;

#define PENDING 24 /* the pivots that wait for one product */
#define STRIP 128  /* the most columns and pivots in a product */

INLINE double larger(double a, double b) { return a > b ? a : b; }

INLINE idx least(idx a, idx b) { return a < b ? a : b; }

#define F(i, j) d->F[(i) + (j) * d->m]

INLINE double square(Value x) { return creal(x) * creal(x) + cimag(x) * cimag(x); }

/* C's own product checks for infinities, which keeps it from being vectorised. */
INLINE Value product(Value a, Value b) {
    return CMPLX(creal(a) * creal(b) - cimag(a) * cimag(b),
                 creal(a) * cimag(b) + cimag(a) * creal(b));
}

INLINE int32_t *labels_of(Remainder *r) { return (int32_t *)(r->values + r->size * r->size); }

INLINE void swap(Dense *d, idx a, idx b) {
    if (a == b) return;
    for (idx i = 0; i < d->m; i++) {
        Value x = F(i, a);
        F(i, a) = F(i, b), F(i, b) = x;
    }
    for (idx j = d->flushed; j < d->ready; j++) {
        Value x = F(a, j);
        F(a, j) = F(b, j), F(b, j) = x;
    }
    int32_t label = d->labels[a];
    d->labels[a] = d->labels[b], d->labels[b] = label;
    int32_t applied = d->applied[a];
    d->applied[a] = d->applied[b], d->applied[b] = applied;
}

/* Bring the ready column j up to date. */
INLINE void catch_up(Dense *d, idx j) {
    for (idx k = d->applied[j]; k < d->done; k++) {
        Value l = conj(F(j, k)) / creal(F(k, k));
        if (l == 0) continue;
        for (idx i = d->done; i < d->m; i++) F(i, j) -= product(F(i, k), l);
    }
    d->applied[j] = d->done;
}

/* Subtract those of the pivots k0..k1 that are missing from the columns j0..j1, from row i on. */
INLINE void subtract(Batch *batch, Dense *d, idx i, idx j0, idx j1, idx k0, idx k1) {
    int m = d->m, rows = m - i, columns = j1 - j0, depth = k1 - k0;
    double *next = (double *)d->room;
    for (idx k = k0; k < k1; k++) {
        double inverse = 1 / creal(F(k, k));
        for (idx j = j0; j < j1; j++) {
            Value l = j < d->ready && k < d->applied[j] ? 0 : F(j, k) * inverse;
            *next++ = creal(l);
            if (batch->sides == 2) *next++ = cimag(l);
        }
    }
    pass_time(batch, (double)rows * columns * depth);
    /* Real multipliers take a complex column as a real one of twice the length. */
    const Blas *blas = batch->sides == 2 ? &batch->blas : &batch->real;
    if (batch->sides == 1) rows *= 2, m *= 2;
    Complex minus_one = {-1, 0}, one = {1, 0};
    blas->gemm("N", "C", &rows, &columns, &depth, &minus_one, &F(i, k0), &m, d->room, &columns,
               &one, &F(i, j0), &m);
}

/* Bring all ready columns up to date. */
INLINE void flush(Batch *batch, Dense *d) {
    for (idx j = d->done; j < d->ready && d->flushed < d->done; j += STRIP)
        subtract(batch, d, d->done, j, least(j + STRIP, d->ready), d->flushed, d->done);
    for (idx j = d->done; j < d->ready; j++) d->applied[j] = d->done;
    d->flushed = d->done;
}

INLINE int is_stable(const Pivoting *plan, double pivot, double largest_square) {
    double bound = plan->threshold * fmax(fabs(pivot), plan->floor);
    return largest_square <= bound * bound;
}

/* Make the next row, whose column is up to date, a pivot. */
INLINE void eliminate_next(Pivoting *plan, Dense *d, idx front, Rotation rotation) {
    idx k = d->done++;
    double pivot = copysign(fmax(fabs(creal(F(k, k))), plan->floor), creal(F(k, k)));
    F(k, k) = pivot;
    plan->chosen_label[plan->chosen] = d->labels[k];
    plan->chosen_front[plan->chosen] = front;
    plan->chosen_rotation[plan->chosen++] = rotation;
}

static const Rotation NONE = {1, {0, 0}};

/* Eliminate the rows j and r together, if Jacobi's rotation makes two stable pivots of them. */
INLINE int try_pair(Pivoting *plan, Dense *d, idx front, idx j, idx r) {
    catch_up(d, r);
    double a = creal(F(j, j)), b = creal(F(r, r)), coupling = cabs(F(r, j));
    double ratio = (a - b) / (2 * coupling);
    double tangent = copysign(1, ratio) / (fabs(ratio) + hypot(1, ratio)),
           c = 1 / hypot(1, tangent);
    Value s = c * tangent * F(r, j) / coupling;
    double first = 0, second = 0;
    for (idx i = d->done; i < d->m; i++)
        if (i != j && i != r) {
            first = larger(first, square(c * F(i, j) + product(s, F(i, r))));
            second = larger(second, square(c * F(i, r) - product(conj(s), F(i, j))));
        }
    a += tangent * coupling, b -= tangent * coupling;
    if (s == 0 || !is_stable(plan, a, first) || !is_stable(plan, b, second)) return 0;

    idx k = d->done;
    swap(d, k, j);
    swap(d, k + 1, r == k ? j : r);
    for (idx i = k + 2; i < d->m; i++) {
        Value x = F(i, k), y = F(i, k + 1);
        F(i, k) = c * x + product(s, y), F(i, k + 1) = c * y - product(conj(s), x);
    }
    F(k, k) = a, F(k + 1, k + 1) = b, F(k + 1, k) = 0;
    eliminate_next(plan, d, front, (Rotation){c, {creal(s), cimag(s)}});
    eliminate_next(plan, d, front, NONE);
    return 1;
}

/* Eliminate row j if that is stable, alone or with the ready row that it couples to most. */
INLINE int try_row(Pivoting *plan, Dense *d, idx front, idx j) {
    double largest = 0, strongest = 0;
    idx partner = -1;
    catch_up(d, j);
    for (idx i = d->done; i < d->m; i++) {
        double size = i == j ? 0 : square(F(i, j));
        if (size > largest) largest = size;
        if (i < d->ready && size > strongest) strongest = size, partner = i;
    }
    if (!is_stable(plan, creal(F(j, j)), largest))
        return partner >= 0 && try_pair(plan, d, front, j, partner);
    swap(d, d->done, j);
    eliminate_next(plan, d, front, NONE);
    return 1;
}

/* The front's own rows come first, then those that its children delayed, then the boundary. */
INLINE void assemble(const Fronts *tree, const Batch *batch, Pivoting *plan, idx f, Dense *d) {
    idx p = tree->pivots[f], delayed = d->ready - p, sides = batch->sides, next = p;
#define SHIFTED(i) ((i) < p ? (i) : (i) + delayed)
    for (idx k = 0; k < p; k++) d->labels[k] = plan->labels[tree->rows[tree->row_start[f] + k]];
    for (idx e = tree->entry_start[f]; e < tree->entry_start[f + 1]; e++) {
        const double *h = batch->H + sides * e, *s = batch->S + sides * e;
        Value x = CMPLX(h[0] - plan->energy * s[0], sides == 2 ? h[1] - plan->energy * s[1] : 0);
        if (batch->sigma) {
            const Complex *lower = batch->sigma + sides * e * LANES;
            const Complex *upper = lower + (sides - 1) * LANES;
            x += CMPLX(lower->re + upper->re, lower->im - upper->im) / 2;
        }
        idx i = SHIFTED(tree->entry_row[e]), j = tree->entry_column[e];
        F(j, i) = conj(x), F(i, j) = x;
    }
    for (idx c = tree->child[f]; c >= 0; c = tree->sibling[c]) {
        Remainder *r = plan->remainders[c];
        const int32_t *place = tree->place + tree->row_start[c] + tree->pivots[c];
#define PLACED(i) ((i) < r->delayed ? next + (i) : SHIFTED(place[(i) - r->delayed]))
        for (idx j = 0; j < r->size; j++)
            for (idx i = 0, column = PLACED(j); i < r->size; i++)
                F(PLACED(i), column) += r->values[i + j * r->size];
        memcpy(d->labels + next, labels_of(r), r->delayed * sizeof(int32_t));
        next += r->delayed;
        free(r);
        plan->remainders[c] = NULL;
    }
}

/* The effective Hamiltonian of the rows that are left, or NULL if there is no room for it. */
INLINE Remainder *finish(Batch *batch, Dense *d) {
    idx size = d->m - d->done, delayed = d->ready - d->done, done = d->done;
    idx bytes = sizeof(Remainder) + size * size * sizeof(Value) + (delayed + 1) / 2 * sizeof(idx);
    Remainder *r = malloc(bytes);
    if (!r) return NULL;
    for (idx j = done; j < d->ready; j++) catch_up(d, j);
    for (idx j = d->ready; j < d->m && !batch->stopped; j += STRIP)
        for (idx k = 0; k < done; k += STRIP)
            subtract(batch, d, j, j, least(j + STRIP, d->m), k, least(k + STRIP, done));
    r->bytes = bytes, r->delayed = delayed, r->size = size;
    for (idx j = 0; j < size; j++)
        memcpy(r->values + j + j * size, &F(done + j, done + j), (size - j) * sizeof(Value));
    for (idx first = 0; first < size; first += 16) /* in tiles that stay in the cache */
        for (idx i = first + 1; i < size; i++)
            for (idx j = first; j < least(first + 16, i); j++)
                r->values[j + i * size] = conj(r->values[i + j * size]);
    memcpy(labels_of(r), d->labels + done, delayed * sizeof(int32_t));
    return r;
}

/* Choose the pivots of a forest, whose children elsewhere have left their remainders. */
VECTORISED int selinv_choose(const Fronts *tree, const Sweep *sweep, Batch *batch, Pivoting *plan) {
    for (idx t = 0; t < sweep->count && !batch->stopped; t++) {
        idx f = sweep->fronts[t], delayed = 0;
        for (idx c = tree->child[f]; c >= 0; c = tree->sibling[c])
            delayed += plan->remainders[c]->delayed;
        Dense front = {.m = tree->size[f] + delayed, .ready = tree->pivots[f] + delayed};
        Dense *d = &front;
        idx room = least(d->m, STRIP) * least(d->ready, STRIP);
        if (plan->chosen + d->ready > plan->room) return OUT_OF_MEMORY;
        d->F = calloc(d->m * d->m + room + d->ready, sizeof(Value));
        if (!d->F) return OUT_OF_MEMORY;
        d->room = d->F + d->m * d->m;
        d->labels = (int32_t *)(d->room + room), d->applied = d->labels + d->ready;
        assemble(tree, batch, plan, f, d);
        for (idx before = -1; before < d->done && !batch->stopped;) {
            before = d->done;
            for (idx j = d->done; j < d->ready && !batch->stopped;
                 j = j < d->done ? d->done : j + 1) {
                try_row(plan, d, f, j);
                pass_time(batch, PENDING * d->m);
                if (d->done - d->flushed >= PENDING) flush(batch, d);
            }
        }
        /* A root has a stable pivot, its largest entry, unless its numbers have overflowed. */
        while (tree->parent[f] < 0 && d->done < d->ready && !batch->stopped) {
            flush(batch, d);
            eliminate_next(plan, d, f, NONE);
        }
        plan->remainders[f] = finish(batch, d);
        free(d->F);
        if (!plan->remainders[f]) return OUT_OF_MEMORY;
    }
    return batch->stopped ? STOPPED : DONE;
}

/* Take over a copy of a remainder that another rank made. */
int selinv_adopt(Pivoting *plan, idx front, const char *bytes, idx count) {
    if (!(plan->remainders[front] = malloc(count))) return OUT_OF_MEMORY;
    memcpy(plan->remainders[front], bytes, count);
    return DONE;
}

void selinv_forget(Pivoting *plan, idx fronts) {
    for (idx f = 0; f < fronts; f++) free(plan->remainders[f]), plan->remainders[f] = NULL;
}
