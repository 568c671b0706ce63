# Fits t, K and α of diffusion in front of JPEG, at a fixed bit rate.
version: 1
filter: diffusion
bpp: [0.25]
batch: 4
crop: 256
steps: 150
lr: 0.04
validations: 5
validation_size: 512
