"""What is asked: materials, bodies, boundary laws, measurements and unknowns, all frozen and in SI."""

from femihcp.problem.kernel_cache import provide_kernel_cache

# Every other package imports this one, and so before it declares a compiled function.
provide_kernel_cache()
