from hypothesis import settings

# Seeded, and without deadlines: an example may have to compile a kernel.
settings.register_profile(
    "rarelib", derandomize=True, deadline=None, max_examples=25, database=None
)
settings.load_profile("rarelib")
