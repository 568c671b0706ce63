# Fits the taps and the blend.
version: 1
filter: lowpass
quality: [10, 30, 50, 75, 90]
steps: 300
lr: 0.1
