"""The whole table of docs/speed.md."""

from itertools import chain

from benchmarks import fits, kernels, solves, startup
from benchmarks.timing import print_table

if __name__ == "__main__":
    print_table(chain(kernels.rows(), fits.rows(), startup.rows(), solves.rows()))
