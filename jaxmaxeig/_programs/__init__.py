"""What is compiled, and when: one whole program in a trace, and outside one only what is needed."""
