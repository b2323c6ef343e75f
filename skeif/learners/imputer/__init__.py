"""The default imputer: chained equations, in which each gap takes a value that another row has."""
