"""A module a study, each with `findings(table)`: what its decisions show, beside the paper."""
