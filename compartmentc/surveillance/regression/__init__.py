"""Linear and Poisson regression by formula."""
