# Fits t, K and α of diffusion after JPEG. Choose another mode with --set mode=NAME.
version: 1
filter: diffusion
quality: [10, 30, 50, 75, 90]
steps: 300
lr: 0.05
