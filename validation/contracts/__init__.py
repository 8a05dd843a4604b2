"""The audit of random contracts on random models.

- `forms` lists the NumPy forms that a contract may use, and `grammar` writes contracts from them.
- `models` draws the models, and `simulators` samples them without the library.
- `plain` runs a contract without the library, and `reference` values it that way.
- `audit` asks the library for the same figures, and reports how far apart the two are.
"""
