# SPDX-License-Identifier: GPL-2.0
"""arrays.py ROWS: a table of columns in NumPy, with arithmetic, a filter, a join and a grouping."""

import sys

import numpy

GROUPS = 1000
ROUNDS = 3

rows = int(sys.argv[1])
draw = numpy.random.default_rng(1)
price, quantity, group = (draw.integers(1, most, rows) for most in (20_000, 10, GROUPS))
sample = draw.integers(0, rows, rows // 200)

for _ in range(ROUNDS):
    total = price * quantity
    price += quantity
    dear = total > 150_000
    print(total.sum(), numpy.sort(total[dear])[::1000].sum(), numpy.bincount(group[dear]).argmax(),
          total[sample].sum(), price.reshape(-1, GROUPS).sum(axis=0).argmax())
