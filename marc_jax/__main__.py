from marc_jax.cli import main

# Spawned worker processes import this file again.
if __name__ == "__main__":
    main()
