/* Small fronts of a real H at real energies, for counting levels at a quarter of the work. */
#define ON_AXIS 1
#define NAME(x) selinv_lanes_real_##x
#include "lanes.h"
#include "up.h"
