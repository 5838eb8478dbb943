"""Optimality criteria: concave, increasing functions phi of the information matrix H.

`moments` takes a design to its H, and `interface` takes H to phi and to the sensitivity function
psi. The built-in criteria are in `determinant` and `variance`, a user's function of H is in
`custom` and `traced`, and `compound` adds up a criterion over several scenarios.
"""
