# Fits a gain for each coefficient, and the blend.
version: 1
filter: zero-mask
quality: [10, 30, 50, 75, 90]
steps: 300
lr: 0.08
