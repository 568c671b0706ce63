# Fits the all-phase response, and Luo–Ward after it.
version: 1
filter: apdct
quality: [10, 30, 50, 75, 90]
steps: 300
lr: 0.08
