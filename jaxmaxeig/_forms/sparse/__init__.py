"""Any pattern: its products, and its elimination in the order of nested dissection."""
