# Fits the three thresholds and the weights.
version: 1
filter: luo-ward
quality: [10, 30, 50, 75, 90]
steps: 300
lr: 0.08
