/* parerg for C and C++: the density matrix of a distributed sparse Hamiltonian. Link -lparerg.

   The density matrix is rho = g w sum_k f(e_k) v_k v_k* for H v = e S v, where g is the spin
   degeneracy and w the weight of the channel. W is the same sum with a further factor e_k.
   A channel is one pair of H and S, such as a spin or a k-point. All channels share one mu.

       parerg_handle solver;
       parerg_create(&solver, MPI_COMM_WORLD);
       parerg_set(solver, "electrons", 860);
       parerg_put_real(solver, 0, 1.0, n, count, rows, starts, columns, H, S);
       if (parerg_solve(solver)) puts(parerg_message(solver));
       parerg_get_real(solver, 0, rho, W);
       parerg_destroy(solver);

   Calls return 0 for success. Only create, solve and destroy are collective. A rank whose set or
   put has failed should still call parerg_solve, which then fails on all ranks. */
#ifndef PARERG_H
#define PARERG_H

#include <mpi.h>

#ifdef __cplusplus
extern "C" {
#endif

typedef struct parerg_solver *parerg_handle;

enum { PARERG_OK = 0, PARERG_FAILED = 1, PARERG_BAD_INPUT = 2, PARERG_INACCURATE = 3 };

/* Make a solver on the ranks of `comm`, which the caller may free afterwards. */
int parerg_create(parerg_handle *solver, MPI_Comm comm);

/* Set "electrons" or "mu" (the last one counts), "kT", "spin_degeneracy", "tol", "teams" or
   "overlap_cutoff". All ranks set the same values, which hold until they are set again. */
int parerg_set(parerg_handle solver, const char *name, double value);

/* Set "smearing" ("fermi", "gaussian", "mp1", "cold") or "method" ("auto", "poles", ...). */
int parerg_set_text(parerg_handle solver, const char *name, const char *value);

/* Give this rank's `count` rows of one channel's n x n matrices to the next solve. All is copied.

   `channel` is any number that the caller chooses. Row rows[i] has the entries from starts[i] up
   to starts[i + 1] of `columns`, H and S. All indices count from starts[0], which is 0 or 1.
   Both triangles are stored. Rows and entries may come in any order, and a rank may hold rows of
   any channels, or none. S is NULL in an orthonormal basis. A caller that stores columns passes
   them in place of rows, and gets columns back. */
int parerg_put_real(parerg_handle solver, int channel, double weight, int n, int count,
                    const int *rows, const int *starts, const int *columns, const double *H,
                    const double *S);

/* The same for complex matrices, whose real and imaginary parts alternate. */
int parerg_put_complex(parerg_handle solver, int channel, double weight, int n, int count,
                       const int *rows, const int *starts, const int *columns, const void *H,
                       const void *S);

/* Solve for the matrices that were put since the last solve. All ranks get the same status. */
int parerg_solve(parerg_handle solver);

/* Get "mu", "electrons", "band_energy", "free_energy", "entropy" (in units of k) or
   "error_estimate" (of the band energy). These are sums over the channels, apart from mu. */
int parerg_get(parerg_handle solver, const char *name, double *value);

/* Get rho and W at the entries that this rank has put, in that order. Either may be NULL. */
int parerg_get_real(parerg_handle solver, int channel, double *rho, double *W);
int parerg_get_complex(parerg_handle solver, int channel, void *rho, void *W);

/* Return the cause of the last failure, or the warnings of a solve that succeeded, in one line.
   The text is valid until the next call with this solver. */
const char *parerg_message(parerg_handle solver);

/* Free the solver, and all that it has kept from one solve to the next. */
int parerg_destroy(parerg_handle solver);

#ifdef __cplusplus
}
#endif
#endif
