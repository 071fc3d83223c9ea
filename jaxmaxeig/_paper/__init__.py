"""The algorithms of Chen (2017): a file for each, and the vectors that they are written in."""
