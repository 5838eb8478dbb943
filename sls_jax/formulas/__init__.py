"""Regression models that are written as text, and the experimental factors that they name.

A model is a linear formula, such as "y ~ a * b", or a nonlinear expression, such as
"top * dose / (ec50 + dose)". `tokens` splits the text. `expression` compiles arithmetic, and
`model_matrix` builds the columns of a linear formula. `formula` joins either with its `factors`,
and is the place to start reading. The text is never run as Python code.
"""
