"""The examples, their clusters and the file that holds them."""
