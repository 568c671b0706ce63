# For evaluate: diffusion before JPEG at equal file sizes, with JPEG 2000 as the reference.
version: 1
prefilter: [linear, curvature, isotropic, anisotropic]
bpp: [0.25, 0.4]
