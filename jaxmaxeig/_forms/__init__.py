"""The forms of a matrix: each with its public class, its product and its factorisation."""
