#include <c_pexsi_interface.h>

int main(void) {
    PPEXSIOptions options;
    PPEXSISetDefaultOptions(&options);
    return options.nPoints != 2;
}
