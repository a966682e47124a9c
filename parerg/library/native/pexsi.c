/* The entry points of libparerg_pexsi that pexsi.calls marks as `direct`, and those of its plan. */
#include "c_pexsi_interface.h"

#include "bridge.h"

_Static_assert(sizeof(PPEXSIOptions) == 160, "hosts pass the options by value, in this size");

/* parerg reads only the first two. The others are there for hosts that read them back. */
void PPEXSISetDefaultOptions(PPEXSIOptions *options) {
    *options = (PPEXSIOptions){
        .spin = 2, .temperature = 0.0019, .deltaE = 10, .numPole = 20, .isInertiaCount = 1,
        .maxPEXSIIter = 3, .muMin0 = -10, .muMax0 = 10, .muInertiaTolerance = 0.2,
        .muInertiaExpansion = 0.3, .muPEXSISafeGuard = 0.05, .numElectronPEXSITolerance = 1e-7,
        .isSymbolicFactorize = 1, .isConstructCommPattern = 1, .npSymbFact = 1, .symmetric = 1,
        .method = 3, .nPoints = 2, .verbosity = 1};
}

PPEXSIPlan f_ppexsi_plan_initialize(const int *comm, int rows, int columns, int log, int *info) {
    PPEXSIPlan plan = 0;
    (void)log;
    *info = BRIDGE("pexsi.create", "Hiii", &plan, comm, &rows, &columns);
    return plan;
}

PPEXSIPlan PPEXSIPlanInitialize(MPI_Comm comm, int rows, int columns, int log, int *info) {
    int fortran = parerg_bridge_comm(comm);
    return f_ppexsi_plan_initialize(&fortran, rows, columns, log, info);
}
