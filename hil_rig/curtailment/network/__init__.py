"""The algorithms that know the network: gra-pf and opf."""
