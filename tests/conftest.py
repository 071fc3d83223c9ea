import os

# Most of the suite's time is compilation, which the older CPU emitters do twice as fast.
# Setting XLA_FLAGS, even to nothing, tests the default ones.
os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")
os.environ.setdefault("MPLBACKEND", "Agg")
