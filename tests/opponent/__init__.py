"""A second calculation of the quasi-static plant, and drawn scenarios on which the product must agree with it.

`case`, `island` and `calculation` import nothing of the product.
"""
