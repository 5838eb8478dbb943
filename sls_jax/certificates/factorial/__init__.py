"""Upper bounds on the optimum for full factorials that are too large to list.

Start at `upper_bound`, which tries the designs of `product_designs` and of `high_counts`.
"""
