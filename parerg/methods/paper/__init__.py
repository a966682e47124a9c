"""The methods of Kenoufi and Polonyi, arXiv:cond-mat/0310569. See docs/method.md."""

from parerg.methods.paper.levels import run

__all__ = ["run"]
