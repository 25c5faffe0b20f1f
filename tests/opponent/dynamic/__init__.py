"""Drawn islands on which the dynamic plant must agree with its own reruns, and with a plain integration.

`site`, `drawing`, `equations`, `integration` and `settled` import nothing of the product, and only `product` runs it.
"""
