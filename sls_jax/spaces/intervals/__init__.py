"""Sampling a model along its intervals, and integrating over them.

`lines` finds where a model's features lie along one factor. `resolution` adds samples until the
model's gradients are well interpolated. `quadrature` integrates on those samples.
"""
