"""The walk on a GPU, and on its twin: the same kernels and the same driver, compiled for the CPU.

    kernels      what one thread does, over the scalar core
    lowering     Numba turns them into LLVM's language, once for both
    targets      LLVM turns that into PTX, or into the twin's machine code
    card         all that speaks to CUDA; `twin` has the same few methods
    replica      the launches of a step
    population   what the stages see

No result depends on the order of the threads: sums are of integers, and random numbers are counter-based.
"""
