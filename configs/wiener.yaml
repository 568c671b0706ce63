# Fits the steps, κ and the floor for each frequency, and the cells of the projection.
version: 1
filter: wiener
quality: [10, 30, 50, 75, 90]
project: true
steps: 300
lr: 0.03
