"""From the arguments of a solve to its result: checks, the choice of a method, supervision."""
