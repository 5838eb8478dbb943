"""The gradient of a mean function in its parameters, also where plain autodiff gets it wrong.

`mean_function` is the place to start reading. It repairs a gradient that is not finite with
`indeterminate_forms` (0 * inf, and overflow) and with `limits` (0 / 0). For a model that is written
as text, `cancellation` also repairs gradients that are finite but have lost their digits. Only
`mean_function` and `indeterminate_forms` import JAX.
"""
