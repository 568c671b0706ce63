# Fits both σ.
version: 1
filter: bilateral
quality: [10, 30, 50, 75, 90]
steps: 200
lr: 0.05
