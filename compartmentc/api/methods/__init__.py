"""The methods of a Model, a file for each topic. Each method imports only what it needs."""
