"""parerg as a library for programs in C and Fortran, the hosts.

A host's call passes through `native/bridge.c`, which embeds Python, to `dispatch`. That hands it
to one of the three interfaces: `own`, `elsi` or `pexsi`. Each of them describes the host's
matrices to a `session`, which routes them to even rows and calls `parerg.solve`. The package
`builder` compiles and installs the libraries.
"""
