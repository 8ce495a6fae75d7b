"""Sets of a linear model with controls that are kept implicit, since their facets would be too many."""
