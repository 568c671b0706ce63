# Fits the QP of each table, and factors on the standard's limits.
version: 1
filter: h264
quality: [10, 30, 50, 75, 90]
steps: 300
lr: 0.05
