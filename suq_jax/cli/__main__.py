"""`python -m suq_jax.cli`, for when `suq` is not on the path."""

from suq_jax.cli.main import main

if __name__ == "__main__":
    main(prog_name="suq")
