# Fits how both σ follow the block steps and the texture.
version: 1
filter: adaptive-bilateral
quality: [10, 30, 50, 75, 90]
steps: 300
lr: 0.05
