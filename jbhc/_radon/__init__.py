"""Linear projection operators and their direct inverse.

    projectors/  From an image to its line integrals
    fbp/         Filtered back-projection, from line integrals to an image

They share:

    operator     `Operator`, the base class: shape checks, the mask, batching, the adjoint, and guards on a plan
    coverage     The directions and the voxels that a scan covers, and the weight of each ray
    nufft        The non-uniform Fourier transform, with the folding of views onto an eighth of a turn
    primitives   The gathers that XLA runs fast on a CPU
"""
