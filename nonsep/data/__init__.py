"""Read a user's frame into the estimation sample, and make passes over it a block of rows at a time.

The modules are best read in the order in which data move:

- `source` gives access by name to whatever the user passed as data.
- `columns` turns each column into floats or a categorical, and `frame` holds such columns together.
- `subset` reads the argument of that name, and `sample` is the rows that are kept, with their weights and clusters.
- `store` holds the named arrays that a formula computes from the frame, and `dataset` gives them weights.
- `statistics` defines what a pass computes, and `block` is the group of rows that it sees at each step.
- `rows` and `sorting` decide which rows a pass visits, and in what order.
- `dask` and `workers` do the same for rows that stay in the partitions of a Dask frame.
"""
