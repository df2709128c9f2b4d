"""Path geometry and the reflection model, in NumPy and SciPy alone.

The paper's equations are named by their LaTeX labels. Its reader can follow them in this order:

- `link`: what a ray tracer reports for one pair of points (param_pwa and path_sequence).
- `reflection`: the fitted model, with its parameters and its channel (dnlosUg, dnlos and Hhat).
- `wavefronts`: the path distance function d(x_r, x_t) behind it.
- `routed`: RM-RT, the fit to a path's route (dir_vec to Uprod).
- `displaced` and `matching`: RM-DP, the fit to displaced pairs (matchrec to sgamfit).
"""
