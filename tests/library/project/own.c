#include <parerg.h>

/* It must link. Without an argument it starts neither MPI nor Python. */
int main(int argc, char **argv) { return argc > 1 && parerg_solve(0); }
