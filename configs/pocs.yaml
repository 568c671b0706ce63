# Fits the low-pass and the width of the cells.
version: 1
filter: pocs
quality: [10, 30, 50, 75, 90]
steps: 300
lr: 0.08
