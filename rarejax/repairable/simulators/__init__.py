"""The simulators of a `Repairable`, which implement `simulation.process.Process`.

`ctmc` serves exponential laws, and `gsmp` any others. `select.simulator_for` chooses between them.
"""
