# For sweep: both σ of the bilateral filter.
version: 1
filter: bilateral
quality: [10, 30, 50]
parameters:
  sigma_space: [0.8, 1.2, 1.6, 2.0, 2.6]
  sigma_range: [5, 10, 15, 20, 25, 32]
