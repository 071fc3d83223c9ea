"""Changing environments: seasons, random years, and their reproduction numbers.

Each question has a file, which starts with its public function. Entries lead from column to row.
"""
