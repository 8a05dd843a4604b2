"""Audits of wienerwalk against code that shares nothing with it. Run each with `python -m`.

- `prices` and `greeks` hold random problems to the closed forms and quadratures in `formulas`.
- `contracts.audit` holds random contracts on random models to plain NumPy.
- `stopping.audit` holds brackets to a finite-difference solver.
- `seeded` prints digests of seeded results, to compare before and after a change.
"""
