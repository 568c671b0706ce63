# Fits the thresholds and σ of both stages.
version: 1
filter: fuzzy
quality: [10, 30, 50, 75, 90]
steps: 300
lr: 0.05
