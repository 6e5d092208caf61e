/* This method takes no prox term. */

#define fo_penalty(p, x) ((real)0)
#define fo_prox(p, v, step) fo_project(p, v)
#define fo_add_penalty_slope(p, x, strength, g, pinned) ((void)(strength))
#define fo_add_penalty_curvature(p, x, v, product) ((void)0)
